"""Converting a state that a released engine saved to the present layout.

There is one step for each released version, and it leads to the next. A step edits the plain document, since the
classes that saved it may be gone. It fills in all that is missing, so that no other module knows an older layout.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from coverwatch_monitor.data.impact import Impact
from coverwatch_monitor.data.loans import UNLABELLED, Loans
from coverwatch_monitor.data.results import ResultRows
from coverwatch_monitor.data.warmup_buffer import WarmupBuffer
from coverwatch_monitor.engine.engine import Engine
from coverwatch_monitor.engine.life_cycle import OpenAlert
from coverwatch_monitor.engine.serialization import Snapshot, document_of, restore, save
from coverwatch_monitor.engine.state import State
from coverwatch_monitor.engine.upgrade_applicants import convert_signals
from coverwatch_monitor.engine.upgrade_outcomes import convert_cusum, convert_tracks
from coverwatch_monitor.errors import CoverwatchError
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.signals.events import ReferenceOpened
from coverwatch_monitor.stats.binning import cuts_at
from coverwatch_monitor.tracks.expected.chances import Chances
from coverwatch_monitor.version import ENGINE_VERSION

Document = dict[str, Any]


class Step(NamedTuple):
    """How the state of one released version becomes that of the next."""

    convert: Callable[[Document, ModelSettings], None]
    # The signals whose state is dropped. Their open alerts are withdrawn, and they start on the reference's rows.
    afresh: tuple[str, ...] = ()


def _from_version_1(document: Document, settings: ModelSettings) -> None:
    """Move the signals out of the tracks, and add the bins' cuts and the alerts' aspects."""
    document["totals"] = {"accepted": document.pop("accepted_to_date"), "labelled": document.pop("labelled_to_date")}
    by_reference = {}
    for tracks in document["outcomes"]:
        tracks["open_book"] = {name: tracks.pop(name) for name in ("timing", "open_loans", "unreported_from")}
        levels = tracks["baseline"]["levels"]
        levels[np.isclose(levels, np.exp(6))] = np.exp(30)  # each version's value for a level without a bound
        alpha, calibration = tracks.pop("alpha_signal"), tracks.pop("calibration_signal")
        by_reference[tracks["first_period"]] = {
            "alpha_t": {"hysteresis": alpha["latch"], "excursion": alpha["excursion"]},
            **({"calibration": calibration} if settings.has_pd else {}),
            "early_defaults": tracks.pop("early_signal") | {"off_because": tracks.pop("early_off_because")},
        }
    current = by_reference.popitem()[1] if by_reference else {}
    fairness, comparisons = document["fairness"], document.pop("fairness").pop("comparisons")
    current["fairness"] = {
        "track": fairness | {"windows": {measure: found["window"] for measure, found in comparisons.items()}},
        "hysteresis": {measure: found["signal"]["latch"] for measure, found in comparisons.items()},
    }
    if (population := document["population"]) is not None:
        current["psi"] = {"hysteresis": population.pop("signal")["latch"]}
        population["bins"]["cuts"] = cuts_at(population["bins"]["edges"])
    current["missing_labels"] = {"hysteresis": document.pop("missing_labels")["latch"]}
    current["segment_limit"] = {}
    for signals in (current, *by_reference.values()):
        for name, fields in signals.items():
            fields["signal"] = name
    firing = [[*key, ""] for key in document.pop("firing")]
    document["signals"] = {"current": current, "superseded": by_reference, "firing": firing}


def _from_version_4(document: Document, settings: ModelSettings) -> None:
    """Convert the outcomes and the alerts, and fill the gaps that version 4 left in a state from version 1."""
    for tracks in document["outcomes"]:
        convert_tracks(tracks, settings)
    for signals in _signal_sets(document):
        for name in signals.keys() & {"calibration", "early_defaults"}:
            convert_cusum(signals[name], settings)
        convert_signals(signals, document["population"], settings)
    _give_weights(document)
    _follow_alerts(document["signals"])


def _follow_alerts(signals: Document) -> None:
    """Give each open alert a record. It is no note, and so cannot settle, until its signal has updated it."""
    signals["alerts"] = {"open": {}}
    for key in signals.pop("firing"):
        impact = Impact(scope=key[1], onset=0, earliest=0)
        signals["alerts"]["open"][tuple(key)] = OpenAlert("warning", "data", impact.encoded(), 0, 0)


def _give_weights(document: Document) -> None:
    """Give each row that was gathered for a reference the weight 1."""
    buffers = []
    if (population := document["population"]) is not None:
        bins = population["bins"]
        bins["reference"], bins["scales"] = bins["reference"].astype(np.float64), np.ones(len(bins["reference"]))
        buffers.append(population["pool"])
    for tracks in document["outcomes"]:
        tracks["baseline"]["sizes"] = np.diff(tracks["baseline"]["bounds"])[:, 0]
        buffers += [tracks["baseline"]["pool"], *(track["reference"] for track in tracks.get("by_label", ()))]
    for chunk in (chunk for buffer in buffers for chunk in buffer["chunks"]):
        chunk["rows"] = np.column_stack([chunk["rows"], np.ones(len(chunk["rows"]))])


# By the version that each starts from. The last leads to ENGINE_VERSION, and grows until that is released.
STEPS = {
    1: Step(_from_version_1),
    4: Step(_from_version_4, afresh=("early_arrears", "ranking", "missing_defaults")),
}


def upgrade(snapshot: Snapshot, version: int, settings: ModelSettings) -> State:
    """Restore a state that engine `version` saved under `settings`. Its engine then needs `start_what_is_missing`."""
    if version > ENGINE_VERSION:
        raise CoverwatchError("the stored figures come from a newer release of Coverwatch: upgrade Coverwatch")
    document = document_of(snapshot)
    for step in (step for older, step in STEPS.items() if older >= version):
        step.convert(document, settings)
        _drop_signals(document, step.afresh)
    return restore(save(document), State)


def start_what_is_missing(engine: Engine) -> None:
    """Start the signals and fit the curves that an upgraded state lacks, on the rows of the references in force."""
    state, settings = engine.state, engine.settings
    fresh, opened = state.signals.fill(settings), engine.references[: state.references_opened]
    if not opened:
        return
    for_outcomes = next(found for found in reversed(opened) if not found.population_only)
    for signal in fresh:
        reference = for_outcomes if signal.spec.reset_on == "outcomes" else opened[-1]
        if (loans := reference.loans) is not None:
            context = engine.context(settings.calendar.index(engine.position), ResultRows())
            state.signals.publish(context, ReferenceOpened(loans, engine.members(loans), complete=True), [signal])
    if settings.has_pd and for_outcomes.loans is not None:
        _learn_again(engine, for_outcomes.loans)
    for tracks in state.outcomes:
        tracks.expected.follow_curves(tracks.baseline.chances)


def _learn_again(engine: Engine, loans: Loans) -> None:
    """Fit the newest reference's curves and habits on its rows, which say more than an older engine kept of them."""
    tracks, members, pool = engine.state.outcomes[-1], engine.members(loans), WarmupBuffer()
    tracks.baseline.grow(members.segment_count)
    labelled = members.where((loans.accepted & (loans.outcome != UNLABELLED))[members.loan])
    pool.add(labelled, np.column_stack([loans.pd, loans.outcome, loans.pd, loans.weights]))
    gathered, baseline = pool.release(1), tracks.baseline
    baseline.fit_calibration(engine.settings, {s: rows for s, rows in gathered.items() if baseline.ready[s]})
    if gathered and not tracks.learning and not tracks.expected.is_calibrated:
        baseline.chances = Chances()
        baseline.fit_chances(engine.settings, gathered)
        tracks.learn_habits(engine.context(engine.calendar.index(engine.position), ResultRows()), loans, members)


def _drop_signals(document: Document, names: tuple[str, ...]) -> None:
    for signals in _signal_sets(document):
        for name in names:
            signals.pop(name, None)
    if names:
        alerts = document["signals"]["alerts"]
        alerts["open"] = {key: alert for key, alert in alerts["open"].items() if key[0] not in names}


def _signal_sets(document: Document) -> list[Document]:
    """Return the signals by name: the current ones, then those of each earlier reference."""
    return [document["signals"]["current"], *document["signals"]["superseded"].values()]
