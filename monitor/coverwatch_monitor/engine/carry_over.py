"""Taking a frozen state over to new settings or a new release, when the loans behind it are gone."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from coverwatch_monitor.data.loans import Loans
from coverwatch_monitor.data.values.spellings import SAS_MISSING_CODES
from coverwatch_monitor.engine.reference import Reference
from coverwatch_monitor.engine.state import State
from coverwatch_monitor.settings.fingerprint import figure_settings
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.stats.binning import FIRST_RANGE
from coverwatch_monitor.tracks.learned import Learned
from coverwatch_shared.amounts import read_amount

# These only steer later decisions, so they can change under a state without making it wrong.
_ADJUSTABLE = {
    *("false_alerts_per_year", "normal_variation", "psi_floor", "psi_limit", "alpha_band", "limits"),
    *("min_impact_ratio", "max_fairness_gap", "reference_groups", "min_labelled", "min_reference", "cutoff"),
    *("calibration_window", "stability_window", "fairness_window", "max_segments", "exposure", "version"),
    *("closed_days", "override", "rating_scale", "asset_correlation", "currency", "exchange_rates", "bands"),
}


def can_continue(old: ModelSettings, new: ModelSettings) -> bool:
    """Return whether a state that was made under the old settings is valid under the new."""
    before, after = figure_settings(old), figure_settings(new)
    return all(before.get(name) == after.get(name) for name in (before.keys() | after.keys()) - _ADJUSTABLE)


def binned_as_text(state: State, settings: ModelSettings, samples: Sequence[Loans]) -> set[str]:
    """Return the features whose frozen bins hold as categories what is now read as a number or as missing.

    The bins name only their frequent categories, so `samples` of the loans that were stored with them are asked too.
    """
    found, as_text = set[str](), {name for loans in samples for name in loans.stored_as_text}
    by_segment = {} if state.population is None else state.population.learned(state.segments, settings.variables)
    for by_name in by_segment.values():
        for name in by_name.keys() & settings.measured_fields - found:
            bins = by_name[name]
            frequent = bins.labels[FIRST_RANGE + len(bins.edges) + 1 :]
            has_amounts = name in as_text or any(read_amount(label, None) is not None for label in frequent)
            if len(bins.codes) and (has_amounts or (len(bins.edges) and np.isin(bins.codes, SAS_MISSING_CODES).any())):
                found.add(name)
    return found


def with_learned(
    references: Sequence[Reference],
    state: State,
    settings: tuple[ModelSettings, ModelSettings],
    start: int,
    *,
    first_replaced: bool,
    recut: Collection[str] = (),
) -> list[Reference]:
    """Attach what `state` has learned to the references that are in force at `start`, where a rebuild begins.

    `settings` are the state's own, then the new ones. With `first_replaced`, the first reference is another than
    the one that the state learned from, and gets nothing. Bins are left out for the variables in `recut`, and for
    those that the new settings bin in another way.
    """
    old, new = settings
    in_force = [number for number, reference in enumerate(references) if reference.valid_from <= start]
    for_bins = in_force[-1]
    for_outcomes = max(number for number in in_force if not references[number].population_only)
    learned = [Learned() for _ in references]
    if state.population is not None and state.references_opened <= for_bins + 1:
        kept = {name for name in old.variables if name not in recut and old.binning_of(name) == new.binning_of(name)}
        by_segment = state.population.learned(state.segments, old.variables)
        learned[for_bins] = Learned(
            bins={segment: {name: bins[name] for name in bins if name in kept} for segment, bins in by_segment.items()}
        )
    if state.outcomes and not (tracks := state.tracks_of(old.calendar.index(start))).learning:
        # Ages are counted in periods.
        dated = tracks.expected.book.dated_defaults() if old.period == new.period else None
        baselines = tracks.baseline.learned(state.segments)
        learned[for_outcomes] = replace(
            learned[for_outcomes],
            baselines=baselines,
            dated_defaults=dated,
            chances=(tracks.baseline.chances, state.segments.names),
        )
        by_label = {track.label: track.learned(state.segments) for track in tracks.by_label}
        learned[for_outcomes] = replace(learned[for_outcomes], label_scores=by_label)
    if first_replaced:
        learned[0] = Learned()
    return [replace(reference, learned=found) for reference, found in zip(references, learned, strict=True)]
