"""Choosing a period that is long enough for a small book."""

from collections.abc import Sequence

from coverwatch.config.toml_draft import Draft
from coverwatch_monitor.times import DAY, QUARTER

# With fewer, one applicant moves a period's shares by over two points, and its figures are mostly noise.
_FEWEST_APPLICANTS = 50


def propose_period(draft: Draft, scored: Sequence[int], stride: int) -> None:
    """Propose a week or a month if a day brings few applicants. `scored` has one time in `stride`, in order."""
    if not scored or scored[-1] - scored[0] < QUARTER:  # so short a file may be only an excerpt
        return
    a_day = stride * len(scored) * DAY / (scored[-1] - scored[0])
    if a_day < _FEWEST_APPLICANTS:
        period = "week" if 7 * a_day >= _FEWEST_APPLICANTS else "month"
        comment = (
            f"A day brings about {a_day:.2g} applicants, which is too few to judge. "
            'If the file is only a part of the book, set "day".'
        )
        draft.set("period", period, comment, doubtful=True)
