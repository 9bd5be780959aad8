"""Correcting the guess at a PD's unit, and at whether 0 is a PD, by the outcomes."""

from coverwatch.onboarding.profile import ColumnProfile
from coverwatch.onboarding.trial.reading import DraftReader
from coverwatch_monitor.checks.units import hundreds_too_high, zero_means_no_score

# Each is a hundredth of the one before.
_UNITS = ("probability", "percent", "basis_points")


def settle_units(reader: DraftReader, column: ColumnProfile) -> None:
    """Take the unit under which the PDs fit the default rate, and 0 as no score if such loans default as others do."""
    settings = reader.settings()
    reading, parts = settings.reading("scores"), reader.read(settings).parts
    if any(zero_means_no_score(part, settings) for part in parts):
        comment = f"The loans with 0 in {column.path} default as the others do, so it is taken to mean no score."
        reader.draft.override("input.no_score_values", [*reading.no_score_values, 0], comment)
    unit = reading.pd_scale or "probability"
    if unit not in _UNITS or (len(parts) > 1 and settings.reading("reference").pd_scale != reading.pd_scale):
        return
    told = {hundreds_too_high(part, settings) for part in parts} - {None}
    place = _UNITS.index(unit) + ((told.pop() or 0) if len(told) == 1 else 0)
    if 0 <= place < len(_UNITS) and _UNITS[place] != unit and column.share(lambda pd: pd > 100**place) < 0.01:
        comment = f"Only in this unit does {column.path} fit the default rate. It looked like {unit.replace('_', ' ')}."
        reader.draft.override("input.pd_scale", _UNITS[place], comment)
