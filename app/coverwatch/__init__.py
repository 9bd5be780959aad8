"""An always-on drift monitor for credit models. docs/reference/python.md describes the public names here."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from coverwatch.analysis.calibrate.calibrate import Calibration, calibrate
    from coverwatch.analysis.explore.backtest import Backtest, backtest_exploration
    from coverwatch.analysis.validate.report import Review, diagnose_model
    from coverwatch.api import Monitor, Replayed
    from coverwatch.comparison.result import ModelComparison
    from coverwatch.remedies.result import Remedy
    from coverwatch.services.diagnosis_result import Diagnosis
    from coverwatch_monitor.errors import CoverwatchError, UsageError
    from coverwatch_shared.client import Client
    from coverwatch_shared.thresholds import Prediction

__all__ = [
    "Backtest",
    "Calibration",
    "Client",
    "CoverwatchError",
    "Diagnosis",
    "ModelComparison",
    "Monitor",
    "Prediction",
    "Remedy",
    "Replayed",
    "Review",
    "UsageError",
    "backtest_exploration",
    "calibrate",
    "diagnose_model",
]

# Imported on first use, so that a scoring service which needs only the client loads neither pandas nor psycopg.
_HOMES = {
    "coverwatch.analysis.explore.backtest": ("Backtest", "backtest_exploration"),
    "coverwatch.analysis.calibrate.calibrate": ("Calibration", "calibrate"),
    "coverwatch.analysis.validate.report": ("Review", "diagnose_model"),
    "coverwatch.services.diagnosis_result": ("Diagnosis",),
    "coverwatch.comparison.result": ("ModelComparison",),
    "coverwatch.remedies.result": ("Remedy",),
    "coverwatch.api": ("Monitor", "Replayed"),
    "coverwatch_shared.client": ("Client",),
    "coverwatch_shared.thresholds": ("Prediction",),
    "coverwatch_monitor.errors": ("CoverwatchError", "UsageError"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(module), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
