"""Converting what version 4 kept on outcomes into the table of expected defaults, and its open alerts into causes."""

from typing import Any

import numpy as np
from scipy.special import kl_div

from coverwatch_monitor.arrays import Floats, Ints
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.signals.common.causes import Cause
from coverwatch_monitor.signals.common.margin import Margin
from coverwatch_monitor.signals.common.watch import Watch
from coverwatch_monitor.stats.calibration_curve import KNOTS
from coverwatch_monitor.stats.calibration_offset import CENTRE, HIGH, LOW, is_unbounded
from coverwatch_monitor.stats.default_timing import ReportTiming, oldest_age
from coverwatch_monitor.tracks.expected.accounts import AccountBook, EventRates
from coverwatch_monitor.tracks.expected.chances import Chances
from coverwatch_monitor.tracks.expected.loans import LoanBook
from coverwatch_monitor.tracks.expected.open_loans import OpenLoans
from coverwatch_monitor.tracks.expected.table import ExpectedDefaults
from coverwatch_monitor.tracks.expected.tally import Axis

Document = dict[str, Any]
# Version 4 took PDs that its reference did not contradict as exact, which is as if it had this many defaults.
_TAKEN_AS_EXACT = 1e4


def convert_tracks(tracks: Document, settings: ModelSettings) -> None:
    """Replace one reference's open book. Its loans keep their PDs until `follow_curves` is called."""
    old, baseline = tracks.pop("open_book"), tracks["baseline"]
    totals = [np.pad(sums, ((0, 0), (0, 4 - sums.shape[1]))) for sums in old["open_loans"]["totals"]]
    open_loans, timing = OpenLoans(old["open_loans"]["cohorts"], totals), old["timing"]
    if settings.is_repeated:
        tracks["expected"] = ExpectedDefaults(AccountBook(open_loans, defaults=_rates(old["accounts"])))
    else:
        dated = ReportTiming(_dated(timing["reference"]), _dated(timing["history"]), timing.get("undated", 0))
        first = old.get("next_period") or old["unreported_from"]
        tracks["expected"] = ExpectedDefaults(LoanBook(open_loans, timing=dated, next_period=first))
    for name in ("rate_factor", "too_steep"):
        baseline.pop(name, None)
    if not tracks["learning"] and len(baseline["levels"]):
        baseline["chances"] = _chances(baseline["levels"])


def convert_cusum(signal: Document, settings: ModelSettings) -> None:
    """Replace the charts of `calibration` or `early_defaults`. Their open alerts become one cause, and go on."""
    cusum, onsets = signal.pop("cusum"), signal.pop("onsets", {}).get("times", np.zeros((0, 2)))
    for name in ("next_period", "overdue"):
        signal.pop(name, None)
    if not (firing := np.flatnonzero(cusum["firing"])).size:
        return
    # Each segment's first period, loans, defaults and expected defaults: of its alert, or else of its highest chart.
    sums = cusum["stretch"][np.arange(len(cusum["firing"])), cusum["charts"][:, :3].argmax(axis=1)]
    course = cusum.get("course", np.zeros((0, 2, 4)))[:, 0]
    sums[: len(course)] = np.where(course[:, :1] > 0, course, sums[: len(course)])
    first, loans, actual, expected = (sums * cusum["firing"][:, None]).T
    segment = int(firing[kl_div(actual, np.maximum(expected, 0.05))[firing].argmax()])
    is_new_lending = segment < len(onsets) and onsets[segment, 0] > 0
    axis: Axis = "vintage" if signal["signal"] == "calibration" or is_new_lending else "calendar"
    onset = settings.calendar.index(int(onsets[segment, 0])) if is_new_lending else int(first[segment])
    since = np.array([actual - expected, expected, loans])
    margin = Margin(np.array([onset - oldest_age(settings), onset]), np.stack([np.zeros_like(since), since], axis=1))
    size = float(np.log((actual[segment] + 0.5) / (expected[segment] + 0.5)))
    cause = Cause(onset, segment, axis, onset, onset, onset - oldest_age(settings), size, firing.tolist())
    signal["watch"] = Watch(margins={axis: margin}, causes=[cause])


def _dated(ages: Ints) -> Floats:
    """Return the rows of `dated_defaults`, of which only the ages are known."""
    count = len(ages)
    return np.column_stack([ages, np.full(count, np.inf), np.arange(count), np.zeros(count), np.ones(count)])


def _rates(accounts: Document) -> EventRates:
    months = [np.insert(sums * [1, 1, -1, 1], 0, 0, axis=1) for sums in accounts["months"]]
    return EventRates(months, next_period=accounts["next_period"], ages=accounts["ages"])


def _chances(levels: Floats) -> Chances:
    """Return curves that are each one factor, as the reference's rows may be gone."""
    chances, has_gap = Chances(), levels[:, CENTRE] != 1
    chances.take_pds_as_given()
    for segment, level in enumerate(np.clip(levels[:, CENTRE], 0.01, None).tolist()):
        if has_gap[segment] or has_gap[0]:
            chances.curves.put(segment, np.full(len(KNOTS), np.log(level)))
    width = np.log(np.minimum(levels[:, HIGH], 1e13) / np.maximum(levels[:, LOW], 1e-13)) / (2 * 1.96)
    chances.defaults = np.minimum(1 / np.maximum(width, 1e-9) ** 2, _TAKEN_AS_EXACT)
    chances.defaults[is_unbounded(levels[:, CENTRE])] = np.nan
    chances.book_gap = float(chances.curves.curves[0, 0])
    return chances
