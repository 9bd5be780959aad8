"""The client for a scoring service, and the readers of values that it shares with the monitor.

It uses the standard library alone. The distribution `coverwatch` holds this same folder as `coverwatch_shared`, so
that neither needs the other and both can be installed. Its imports are therefore relative.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import CoverwatchError, UsageError

if TYPE_CHECKING:
    from .client import Client
    from .thresholds import Prediction

__all__ = ["Client", "CoverwatchError", "Prediction", "UsageError"]


def __getattr__(name: str) -> Any:
    # Imported on first use, since the monitor's commands need only the readers.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(".client", __name__), name)
