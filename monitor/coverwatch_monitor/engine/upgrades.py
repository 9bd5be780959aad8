"""Converting a state that an older engine saved to the present layout."""

from collections.abc import Callable
from typing import Any

import msgspec

from coverwatch_monitor.engine.serialization import Snapshot, restore
from coverwatch_monitor.engine.state import State
from coverwatch_monitor.errors import CoverwatchError
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.stats.binning import cuts_at
from coverwatch_monitor.stats.calibration_offset import uncapped
from coverwatch_monitor.version import ENGINE_VERSION

Document = dict[str, Any]


def _from_version_1(document: Document, settings: ModelSettings) -> None:
    for tracks in document["outcomes"]:
        del tracks["alpha_signal"]["bands"]


def _from_version_2(document: Document, settings: ModelSettings) -> None:
    """Move the signals out of the tracks."""
    document["totals"] = {"accepted": document.pop("accepted_to_date"), "labelled": document.pop("labelled_to_date")}
    by_reference = {}
    for tracks in document["outcomes"]:
        tracks["open_book"] = {name: tracks.pop(name) for name in ("timing", "open_loans", "unreported_from")}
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
    if document["population"] is not None:
        current["psi"] = {"hysteresis": document["population"].pop("signal")["latch"]}
    current["missing_labels"] = {"hysteresis": document.pop("missing_labels")["latch"]}
    current["segment_limit"] = {}
    for signals in (current, *by_reference.values()):
        for name, fields in signals.items():
            fields["signal"] = name
    document["signals"] = {"current": current, "superseded": by_reference, "firing": document.pop("firing")}


def _from_version_3(document: Document, settings: ModelSettings) -> None:
    """Give each open alert an empty aspect."""
    document["signals"]["firing"] = [[*key, ""] for key in document["signals"]["firing"]]


# Each step edits a document of that version into one of the next. A version that kept the layout has none.
_STEPS: dict[int, Callable[[Document, ModelSettings], None]] = {
    1: _from_version_1,
    2: _from_version_2,
    3: _from_version_3,
}


def upgrade(snapshot: Snapshot, version: int, settings: ModelSettings) -> State:
    """Restore a state that engine `version` saved under `settings`."""
    if version > ENGINE_VERSION:
        raise CoverwatchError("the stored figures come from a newer release of Coverwatch: upgrade Coverwatch")
    document = msgspec.msgpack.decode(snapshot.document)
    for older in range(version, ENGINE_VERSION):
        if older in _STEPS:
            _STEPS[older](document, settings)
    state = restore(Snapshot(msgspec.msgpack.encode(document), snapshot.arrays), State)
    for tracks in state.outcomes if version == 1 else ():
        tracks.baseline.levels = uncapped(tracks.baseline.levels)
    if state.population is not None and len((bins := state.population.bins).cuts) != len(bins.edges):
        bins.cuts = cuts_at(bins.edges)
    return state
