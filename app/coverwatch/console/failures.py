"""Words any error that ends a command, and keeps its traceback without what it could quote."""

import logging
import tempfile
from contextlib import suppress
from importlib.metadata import version
from traceback import format_tb

from coverwatch_monitor.errors import CoverwatchError

log = logging.getLogger(__name__)


def explain(error: Exception) -> str:
    """Return the cause and the remedy of an error. If it was not foreseen, also keep its traceback."""
    if isinstance(error, CoverwatchError):
        return str(error)
    if isinstance(error, MemoryError):
        cause = "there is not enough memory: give the process more, or give it less data at once."
    elif isinstance(error, OSError) and error.strerror:
        place = f" ({error.filename})" if error.filename else ""
        cause = f"{error.strerror}{place}: check the path, its permissions and the free space, and try again."
    else:
        cause = (
            f"Coverwatch met an unexpected {type(error).__name__}. If stored figures may be damaged, run "
            "`coverwatch verify --repair`. Otherwise this is a bug: please report it with the traceback."
        )
    return f"{cause}\nThe traceback is in {_keep(error)}. It holds no secrets and no applicants' data."


def traceback_of(error: BaseException) -> str:
    """Return the frames and types of an error and its causes. Their messages may quote a secret or a loan."""
    chain = [error]
    while (cause := chain[-1].__cause__ or chain[-1].__context__) and cause not in chain:
        chain.append(cause)
    parts = (
        f"Traceback (most recent call last):\n{''.join(format_tb(each.__traceback__))}{_kind(each)}"
        for each in reversed(chain)
    )
    return "\nThat led to:\n".join(parts)


def _kind(error: BaseException) -> str:
    return f"{type(error).__module__}.{type(error).__qualname__}".removeprefix("builtins.")


def _keep(error: Exception) -> str:
    """Write the traceback to a server's log, or for any other command to a file, and return where it is."""
    if not log.isEnabledFor(logging.INFO):
        with (
            suppress(OSError),
            tempfile.NamedTemporaryFile("w", prefix="coverwatch-", suffix=".log", delete=False) as file,
        ):
            print(f"coverwatch {version('coverwatch')}\n{traceback_of(error)}", file=file, flush=True)
            return file.name
    log.error("stopping on an unexpected error", exc_info=error)
    return "the log above"
