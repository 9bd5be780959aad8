"""Prints a model's incidents and segments, for `coverwatch status`."""

import shutil
import sys

from coverwatch.console.incidents import print_open
from coverwatch.console.output import Format, local_time, print_rows, say
from coverwatch.rendering.book.key_figures import KeyFigures
from coverwatch.rendering.coverage import breakdown, cautions, full_set_note
from coverwatch.rendering.formats import default_trend, show
from coverwatch_storage.queries.adhoc import Record

_COLUMNS = ("segment", "alerts", "volume", "approved", "Gini", "defaults", "top PSI / limit")
_WIDE_COLUMNS, _WIDE = (*_COLUMNS, "alpha_t (band)", "awaiting"), 106  # for a pipe, or a terminal this wide
_MOST_SEGMENTS = 60


def print_model(model: Record, incidents: list[Record], segments: list[Record], figures: KeyFigures) -> None:
    """Print a model's heading, its open incidents, its key figures and its rows of `segment_status`.

    Of very many segments, those with the most alerts are shown.
    """
    if not segments:
        say(f"{model['model']}: no period has closed yet.", "bold")
        if incidents:
            print_open(incidents)
        return
    clock, judged = (local_time(model[name], model["timezone"]) for name in ("clock", "judged_until"))
    matured = f"loans scored before {judged} have matured" if segments[0]["status"] else "no loan has matured yet"
    behind = " Figures are being brought up to date." if model["computed_to"] != model["clock"] else ""
    say(f"{model['model']} at {clock}: {matured}.{behind}", "bold")
    if note := restatement_note(model):
        say(note)
    print_open(incidents)
    say()
    settings, sets = figures.charts.settings, figures.sets
    for text in (
        figures.about_applicants(),
        *([figures.about_defaults(), figures.about_ranking()] if settings.has_pd else []),
    ):
        say(text)
    say()
    if len(segments) > _MOST_SEGMENTS:
        segments = [segments[0], *sorted(segments[1:], key=lambda row: -row["alerts_firing"])]
    shown = segments[:_MOST_SEGMENTS]
    own = figures.by_segment([row["segment"] for row in shown])
    names = _COLUMNS if sys.stdout.isatty() and shutil.get_terminal_size().columns < _WIDE else _WIDE_COLUMNS
    print_rows(Format.table, names, (_cells(row | own[row["segment"]])[: len(names)] for row in shown))
    if len(segments) > _MOST_SEGMENTS:
        say(f"... and {len(segments) - _MOST_SEGMENTS:,} more segments; --format csv lists them all.")
    if sets["loans"]:
        say(
            f"Coverage of the latest 90 days of matured loans is {sets['coverage']:.1%}, against a target of "
            f"{1 - settings.alpha:.1%}. {breakdown(sets)}".strip()
        )
    for text in filter(None, [*cautions(sets, settings), full_set_note(segments, settings)]):
        say(text)
    if reason := segments[0]["early_defaults_off_because"]:
        say(f"The signal early_defaults is off: {reason}.")
    say()


def restatement_note(model: Record) -> str:
    """Return what is being restated, why, how far that has got and whether alerts wait for it; or else nothing."""
    if not model["restating"] or model["causes"] is None:
        return ""
    which = f"Figures from {local_time(model['restated_from'], model['timezone'])} on"
    stage = "are being restated" if model["is_sweeping"] else "will be restated"
    reached = model["restated_to"] if model["is_sweeping"] else None
    progress = "" if reached is None else f", and are done up to {local_time(reached, model['timezone'])}"
    meanwhile = "wait for that" if model["awaits_sweep"] else "go on meanwhile"
    return f"{which} {stage} after {' and '.join(model['causes'])}{progress}. New periods and alerts {meanwhile}."


def _cells(row: Record) -> tuple[object, ...]:
    if row["band_low"] is None:
        level = (row["status"] or "not matured").replace("_", " ")
    else:
        level = f"{row['alpha_t']:.3f} ({row['band_low']:.2f}-{row['band_high']:.2f})"
    psi = "warming up" if row["psi"] is None else f"{row['psi']:.2f}/{row['psi_limit']:.2f} {row['variable']}"
    key = row["applicants"], show(row["approval_rate"], "percent"), show(row["gini"], "ratio")
    return row["segment"], row["alerts_firing"], *key, default_trend(row), psi, level, row["awaiting_label"]
