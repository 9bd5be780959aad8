"""The remedy for a rise in defaults: a recalibration of the latest applicants' PDs, and the cut-offs that follow."""

import math
import shlex
from functools import partial

import numpy as np

from coverwatch.remedies.result import CutoffEffect, Remedy
from coverwatch_monitor.arrays import Floats
from coverwatch_monitor.data.adjustment import Recalibration
from coverwatch_monitor.data.impact import Estimate, Impact
from coverwatch_monitor.data.loans import Loans
from coverwatch_monitor.data.results import ResultRows
from coverwatch_monitor.engine.engine import Engine
from coverwatch_monitor.engine.serialization import restore
from coverwatch_monitor.engine.state import State
from coverwatch_monitor.portfolio.exposures import losses_in_default
from coverwatch_monitor.settings.fingerprint import fingerprint_of
from coverwatch_monitor.signals.common.levels import level_of
from coverwatch_monitor.stats.recalibration import cutoffs, recalibration
from coverwatch_monitor.times import MONTH, NEVER, QUARTER, YEAR
from coverwatch_storage.ledger.read import LedgerLoanSource
from coverwatch_storage.models.records import Model
from coverwatch_storage.queries.context import QueryContext
from coverwatch_storage.results import checkpoints

_MOST_APPLICANTS = 100_000
_LAST_SCORED = """
    SELECT (extract(epoch FROM max(at)) * 1e6)::bigint AS at FROM coverwatch.estimates
    WHERE (model_id, segment) = (%(model_id)s, %(segment)s)
"""


def propose_recalibration(scope: QueryContext, model: Model, number: int, signal: str, impact: Impact) -> Remedy:
    """Size the rise from the engine's latest state, and turn that into odds for the segment's latest applicants."""
    remedy = partial(Remedy, incident=number, model=model.name, segment=impact.scope)
    latest = checkpoints.latest_before(scope.connection, model.id, NEVER)
    if latest is None or model.fingerprint != fingerprint_of(model.settings):
        return remedy(action="none", summary="The figures are being recomputed: try again when they are current.")
    state = restore(checkpoints.load(scope.connection, model.id, latest.at), State)
    engine = Engine(model.settings, [], state, latest.at)
    applicants, months = _latest_applicants(scope, model, engine, impact.scope)
    if not applicants.accepted.any():
        return remedy(action="none", summary="The segment has no recent loans, so there are no PDs to recalibrate.")
    loans = applicants.take(applicants.accepted)
    chance = state.outcomes[-1].baseline.chances.of(loans.pd, np.full(len(loans), state.segments.find(impact.scope)))
    if (level := level_at(engine, signal, impact, loans.pd, chance)) is None:
        return remedy(action="none", summary="Too few defaults are due yet to size a recalibration: try again later.")
    low, line, high = (recalibration(loans.pd, chance, end) for end in level)
    rows, restoring = cutoffs(loans.pd, line.of(loans.pd), losses_in_default(model.settings, loans), chance.mean())
    effects = [
        CutoffEffect(
            row.pd,
            line.of(row.pd),
            row.loans / applicants.decided.sum().item(),
            row.defaults / row.loans,
            row.defaults / months,
            None if math.isnan(row.loss) else row.loss / months,
        )
        for row in rows
    ]
    place = "the whole book" if impact.scope == "all" else impact.scope
    summary = f"Multiply the odds in {place} by {line.odds_ratio:.2f}"
    summary += f" (90% interval {low.odds_ratio:.2f} to {high.odds_ratio:.2f})"
    summary += f" at a PD of {line.pivot:.1%}, with a slope of {line.slope:g}" * (line.slope != 1)
    summary += f". The latest loans' mean PD then goes from {loans.pd.mean():.2%} to {line.of(loans.pd).mean():.2%}."
    if restoring is not None and restoring.loans < len(loans):
        summary += f" Approving only own PDs up to {restoring.pd:.2%} would restore the usual default rate,"
        summary += f" with {1 - restoring.loans / len(loans):.0%} fewer loans."
    return remedy(
        action="recalibrate",
        summary=summary,
        odds_ratio=line.odds_ratio,
        low=low.odds_ratio,
        high=high.odds_ratio,
        slope=line.slope,
        pivot=None if line.slope == 1 else line.pivot,
        cutoff=restoring and restoring.pd,
        cutoffs=effects,
        command=_command(model, impact.scope, line, number),
    )


def level_at(engine: Engine, signal: str, impact: Impact, pd: Floats, chance: Floats) -> Estimate | None:
    """Return the defaults that an alert's next loans will have, as a multiple of their chances."""
    if signal in ("reference_gap", "adjustment") and impact.estimate is not None:
        # Their counts are set against PDs, and not against chances.
        by_own_pds = (impact.before or 1) / impact.figures.get("unadjusted", impact.before or 1)
        return Estimate(*(end * by_own_pds * float(pd.sum() / chance.sum()) for end in impact.estimate))
    context = engine.context(engine.calendar.index(engine.position), ResultRows(engine.position))
    tracks = engine.state.outcomes[-1]
    doubts = tracks.expected.book.doubts(context, tracks.baseline.chances)
    return level_of(context, engine.state.signals.current, signal, impact, doubts)


def _latest_applicants(scope: QueryContext, model: Model, engine: Engine, segment: str) -> tuple[Loans, float]:
    """Return a segment's applicants of its last quarter, and the months that they span."""
    calendar, end = engine.calendar, scope.row(_LAST_SCORED, segment=segment)["at"] or engine.position
    start = calendar.start(calendar.index(end - QUARTER))
    source, settings = LedgerLoanSource(scope.connection, model, engine.position), model.settings
    needed = *settings.grouping_fields, settings.exposure, settings.loss_given_default
    found = source.latest_scored(start, end, _MOST_APPLICANTS, [name for name in settings.attributes if name in needed])
    if len(found) == _MOST_APPLICANTS:
        start = min(int(found.scored_at[0]), end - calendar.length)
    members = engine.members(found)
    own = found.take(members.loan[members.segment == engine.state.segments.find(segment)])
    return own, (end - start) / MONTH


def _command(model: Model, segment: str, line: Recalibration, incident: int) -> str:
    shape = ["--slope", f"{line.slope:g}", "--pivot", f"{line.pivot:g}"] * (line.slope != 1)
    chosen = ["--model", model.name, "--segment", segment, "--odds-ratio", f"{line.odds_ratio:.2f}", *shape]
    years = min(math.ceil(model.settings.wait_micros / YEAR), 5)  # long enough to be proved
    lasting = ["--for", f"{years}y", "--reason", f"Incident {incident}"]
    return shlex.join(["coverwatch", "adjustments", "add", *chosen, *lasting])
