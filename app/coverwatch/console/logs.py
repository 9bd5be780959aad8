"""Writes logs to standard error, as text for people or as one JSON object per line."""

import json
import logging
import threading
from datetime import UTC, datetime
from enum import StrEnum

from coverwatch.console.failures import traceback_of
from coverwatch_monitor.text import printable


class LogFormat(StrEnum):
    """The choices of `--log-format`."""

    text = "text"
    json = "json"


class _Formatter(logging.Formatter):
    def __init__(self, kind: LogFormat) -> None:
        super().__init__()
        self._kind = kind

    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info and (error := record.exc_info[1]):
            entry["exception"] = traceback_of(error)
        if self._kind is LogFormat.json:
            return json.dumps(entry)
        line = f"{entry['time']} {entry['level']:<7} {printable(entry['message'])}"
        return f"{line}\n{entry['exception']}" if "exception" in entry else line


def configure_logging(kind: LogFormat = LogFormat.text, level: int = logging.WARNING) -> None:
    """Log Coverwatch's messages from `level` up, and only errors from other libraries."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(kind))
    logging.basicConfig(level=logging.ERROR, handlers=[handler], force=True)
    for package in ("coverwatch", "coverwatch_streaming", "coverwatch_storage"):
        logging.getLogger(package).setLevel(level)
    threading.excepthook = _log_thread_failure
    # In an outage the Kafka client logs many times a second, so its messages are not printed. They stay enabled,
    # because Coverwatch reads them to find the cause, which it logs once.
    kafka = logging.getLogger("kafka")
    kafka.setLevel(logging.WARNING)
    kafka.handlers, kafka.propagate = [logging.NullHandler()], False


def _log_thread_failure(failure: threading.ExceptHookArgs) -> None:
    if failure.exc_type is not SystemExit:
        logging.getLogger(__name__).error("a thread has ended on an error", exc_info=failure.exc_value)
