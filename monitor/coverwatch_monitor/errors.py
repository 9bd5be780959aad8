"""The errors that users see. Each message names the cause and the remedy."""

from traceback import walk_tb

from coverwatch_shared.errors import CoverwatchError as CoverwatchError
from coverwatch_shared.errors import UsageError as UsageError


class TransientError(CoverwatchError):
    """Postgres or Kafka is out of reach for now; the daemon retries."""


class NotFound(UsageError):
    """What was asked for by its name or number does not exist."""


def without_message(error: BaseException) -> str:
    """Return an error's type and frames for a log. Its message is left out, as it may quote a secret or a loan."""
    frames = (
        f"{frame.f_globals.get('__name__')}.{frame.f_code.co_qualname}:{line}"
        for frame, line in walk_tb(error.__traceback__)
    )
    return f"{type(error).__name__} in {' > '.join(frames)}"
