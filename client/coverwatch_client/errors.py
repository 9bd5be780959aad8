"""The errors that a client can raise, and why an event cannot be used."""

from typing import Any

_NO_VALUE: Any = object()


class CoverwatchError(Exception):
    """The work failed (exit status 1)."""


class UsageError(CoverwatchError):
    """The settings or the arguments are wrong (exit status 2)."""


class Unreadable(dict[str, Any]):
    """Stands for a typed value that could not be converted, which matters only if a model reads its field.

    It is an empty object, since every reader of a single value refuses one.
    """

    def __init__(self, problem: str) -> None:
        self.problem = problem


class InvalidEvent(ValueError):
    """An event cannot be used.

    The message is stored as the rejection's reason. Events with the same fault have the same `cause`.
    """

    def __init__(self, problem: str, value: Any = _NO_VALUE, *, detail: str = "", field: str = "") -> None:
        if isinstance(value, Unreadable):
            problem, value = value.problem, _NO_VALUE
        shown = "" if value is _NO_VALUE else quoted(value)
        super().__init__(" ".join(filter(None, [field, shown, problem, detail and f"({detail})"])))
        self.cause = f"{field} {problem}".lstrip()
        self._problem, self._value, self._detail, self._field = problem, value, detail, field

    def of(self, field: str) -> "InvalidEvent":
        """Return the same error, naming the field."""
        return InvalidEvent(self._problem, self._value, detail=self._detail, field=field)

    def detached(self) -> "InvalidEvent":
        """Return the same error without its traceback, which would keep a whole batch in memory."""
        return self.of(self._field)


def quoted(value: Any) -> str:
    """Return a short repr of a value, for an error message."""
    text = "a huge number" if isinstance(value, int) and value.bit_length() > 1000 else repr(value)
    return text if len(text) <= 60 else text[:57] + "..."
