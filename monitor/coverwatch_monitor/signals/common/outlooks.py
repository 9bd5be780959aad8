"""Adding to a rise in defaults what it is due to, and where its loans are heading."""

from msgspec.structs import replace

from coverwatch_monitor.data.impact import Estimate, Impact, Outlook, Split
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.times import DAY
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.expected.effects import EffectsLook
from coverwatch_monitor.tracks.expected.projections import Projection

# An alert is updated every period, but a fit costs more than all else in one, and a day changes it little.
_FRESH_FOR = 7 * DAY
# With fewer defaults than this in all, a month's rate is mostly chance.
_FEWEST_DEFAULTS = 3


class Explained(SavedState):
    """What the fit said of one rise at one time."""

    at: int
    split: Split | None
    outlook: Outlook | None


class Outlooks(SavedState):
    """Keeps each rise's explanation until it is a week old, or the rise is placed or dated anew."""

    known: dict[tuple[str, int, bool, int | None], Explained] = {}

    def added_to(
        self, impact: Impact, context: EvaluationContext, effects: EffectsLook, *, is_matured: bool = False
    ) -> tuple[Impact, bool]:
        """Return the impact with its explanation, and whether that is new."""
        now, key = context.out.at, (impact.scope, impact.onset, impact.by_report, impact.ended_at)
        self.known = {of: one for of, one in self.known.items() if now - one.at < _FRESH_FOR}
        if is_new := key not in self.known:
            segment = context.segments.find(impact.scope)
            projection = None if is_matured or impact.ended_at is not None else effects.projection(segment)
            since = max(impact.onset, now - context.settings.horizon_micros // 2)
            outlook = None if projection is None else _outlook(projection, since)
            self.known[key] = Explained(now, effects.split(segment, impact, context.end), outlook)
        return replace(impact, split=self.known[key].split, outlook=self.known[key].outlook), is_new


def _outlook(projection: Projection, since: int) -> Outlook | None:
    """Return where the first whole month from an instant on is heading, of those that are large enough to say."""
    wanted = (projection.month_start >= since) & (projection.projected * projection.n >= _FEWEST_DEFAULTS)
    if not wanted.any():
        return None
    at = int(wanted.argmax())
    rate = Estimate(*(float(column[at]) for column in (projection.low, projection.projected, projection.high)))
    return Outlook(int(projection.month_start[at]), float(projection.predicted[at]), rate)
