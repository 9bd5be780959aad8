"""An always-on drift monitor for credit models. The names here are its public Python API; see docs/python.md."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from coverwatch.analysis.backtest import Backtest, backtest_exploration
    from coverwatch.analysis.calibration import Calibration, calibrate
    from coverwatch.analysis.review import Review, diagnose_model
    from coverwatch.diagnoses import Diagnosis
    from coverwatch.notebook import Monitor, Replayed
    from coverwatch.sets.client import Client
    from coverwatch.sets.thresholds import Prediction
    from coverwatch_monitor.errors import CoverwatchError, UsageError

__all__ = [
    "Backtest",
    "Calibration",
    "Client",
    "CoverwatchError",
    "Diagnosis",
    "Monitor",
    "Prediction",
    "Replayed",
    "Review",
    "UsageError",
    "backtest_exploration",
    "calibrate",
    "diagnose_model",
]

# Imported on first use, so that a scoring service which needs only the client loads neither pandas nor numba.
_HOMES = {
    "coverwatch.analysis.backtest": ("Backtest", "backtest_exploration"),
    "coverwatch.analysis.calibration": ("Calibration", "calibrate"),
    "coverwatch.analysis.review": ("Review", "diagnose_model"),
    "coverwatch.diagnoses": ("Diagnosis",),
    "coverwatch.notebook": ("Monitor", "Replayed"),
    "coverwatch.sets.client": ("Client",),
    "coverwatch.sets.thresholds": ("Prediction",),
    "coverwatch_monitor.errors": ("CoverwatchError", "UsageError"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(module), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
