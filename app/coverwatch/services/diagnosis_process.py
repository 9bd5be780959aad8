"""Running a diagnosis in a process of its own, so that its libraries, memory and faults stay out of the daemon."""

import logging
import math
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from typing import Literal

from coverwatch_monitor.errors import CoverwatchError, TransientError, UsageError
from coverwatch_storage.db.connection import Database
from coverwatch_storage.models.records import load_model
from coverwatch_storage.results import incident_diagnoses
from coverwatch_streaming.daemon.watermark import is_catching_up

log = logging.getLogger(__name__)

CHECK_SECONDS = 2
PATIENCE_SECONDS = 300
_POLL_SECONDS = 0.2
_BUG = 3  # the program's exit status after an error that it did not expect
_PROGRAM = ("-P", "-m", "coverwatch.analysis.diagnose")


def diagnose_in_process(
    database: Database, kind: Literal["alert", "incident"], number: int, stopping: threading.Event | None = None
) -> None:
    """Diagnose an alert or an incident, and store the result.

    Raises `UsageError` if trying again would not help, and `InterruptedError` as soon as `stopping` is set.
    """
    by_hand = f"run `coverwatch diagnose --{kind} {number}`"
    command = [sys.executable, *_PROGRAM, kind, str(number), str(PATIENCE_SECONDS)]
    pipe, url, reason = subprocess.PIPE, database.url, None
    # The URL may hold a password, so it is no argument. In its own group, only its parent hears Ctrl-C.
    with subprocess.Popen(
        command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, text=True, process_group=0
    ) as child:
        while reason is None:
            if stopping is not None and stopping.is_set():
                child.kill()
                raise InterruptedError
            with suppress(subprocess.TimeoutExpired):
                reason = child.communicate(url, _POLL_SECONDS)[0].strip()
            url = ""
    if child.returncode == -signal.SIGALRM:
        raise UsageError(f"the diagnosis took over {PATIENCE_SECONDS} seconds: {by_hand}, which has no limit")
    if child.returncode == _BUG:
        log.error("diagnosing %s %d raised %s", kind, number, reason)
        reason = None
    if child.returncode:
        error = UsageError if child.returncode == 2 and reason else TransientError
        raise error(reason or f"the diagnosis failed: {by_hand} to see why")


def diagnose_next_incident(database: Database, name: str, stopping: threading.Event) -> float | None:
    """Diagnose a new or changed incident, unless another worker has taken it. A failure is noted on its page.

    Return infinity if there is nothing to do until an incident changes.
    """
    with database.transaction() as connection:
        model = load_model(connection, name)
        if not incident_diagnoses.any_due(connection, model):
            return math.inf
        if is_catching_up(connection, model):
            return None
        if (number := incident_diagnoses.claim(connection, model, PATIENCE_SECONDS)) is None:
            return None
    try:
        diagnose_in_process(database, "incident", number, stopping)
    except InterruptedError:
        with database.session() as connection:
            incident_diagnoses.release(connection, number)
    except (CoverwatchError, OSError) as error:
        log.warning("incident %d was not diagnosed: %s", number, error)
        with database.session() as connection:
            incident_diagnoses.note_failure(connection, number, str(error), is_final=isinstance(error, UsageError))
    else:
        log.info("diagnosed incident %d", number)
    return None
