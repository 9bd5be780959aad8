"""Choosing the remedy for an incident, by what its alerts say."""

from functools import partial

import msgspec

from coverwatch.remedies.recalibrating import propose_recalibration
from coverwatch.remedies.rescoring import propose_rescoring
from coverwatch.remedies.result import Remedy
from coverwatch_monitor.alerting.episodes import Episode
from coverwatch_monitor.alerting.wording import spec_of
from coverwatch_monitor.settings.plan import PLAN_LIMIT
from coverwatch_monitor.times import NEVER
from coverwatch_storage.alerting.alerts import read_episodes
from coverwatch_storage.queries import incidents
from coverwatch_storage.queries.context import QueryContext

_RANKING = (
    "Recalibrating cannot help: the PDs no longer tell defaulters from the rest as they did, and no ratio changes "
    "their order. Check that the scores belong to these loans and that no input has lost its meaning, or rebuild the "
    "model. Until then, a tighter cut-off keeps out less risk than it seems to."
)
_GROUP = (
    "These loans have about {centre:.2f} times the usual odds (90% interval {low:.2f} to {high:.2f}). An adjustment "
    "needs a segment: add a field that marks them to `segments`, or tighten the rules for them."
)


def propose(scope: QueryContext, number: int, *, with_ids: bool = True) -> Remedy:
    """Return the remedy for an incident. Without `with_ids`, it only counts the applicants to score again."""
    incident = incidents.incident(scope, number)
    scope, model = scope.of(incident["model"])
    remedy = partial(Remedy, incident=number, model=model.name, segment=incident["segment"])
    lead = next(iter(incidents.alerts_of(scope, incident)), {})
    episodes = read_episodes(scope.connection, model.id, None, NEVER, [number])
    episodes.sort(key=lambda one: (one.key[:2] != (lead["signal"], lead["segment"]), -one.fired_at))
    if lead and spec_of(lead["signal"]).role == "break":
        broken = [one for one in episodes if spec_of(one.key[0]).role == "break"]
        return propose_rescoring(scope, model, incident, broken, with_ids=with_ids)
    if incident["cause"] != "outcomes" or not episodes or not model.settings.has_pd:
        return remedy(action="none", summary="This incident does not show that the PDs are wrong, so none is proposed.")
    if incident["resolution"] not in (None, "accepted"):
        return remedy(action="none", summary=f"This incident has ended ({incident['resolution']}), so none is needed.")
    impact = episodes[0].reports[-1].impact
    if impact.group and (odds := impact.estimate):
        summary = _GROUP.format(**odds._asdict())
        return remedy(action="recalibrate", summary=summary, odds_ratio=odds.centre, low=odds.low, high=odds.high)
    lost_ranking = [one for one in episodes if _is_on_ranking(one) and one.resolution in (None, "accepted")]
    if any(one is episodes[0] or one.reports[-1].severity != "info" for one in lost_ranking):
        return remedy(action="rebuild", summary=_RANKING)
    impact = msgspec.structs.replace(impact, scope=incident["segment"])
    return propose_recalibration(scope, model, number, episodes[0].key[0], impact)


def _is_on_ranking(episode: Episode) -> bool:
    signal, _, variable, _ = episode.key
    return signal == "ranking" or (signal, variable) == (PLAN_LIMIT, "gini_fall")
