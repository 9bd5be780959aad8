"""The process that `services/diagnosis_process.py` starts. Its arguments: alert or incident, an id, and seconds."""

import contextlib
import os
import signal
import sys
from pathlib import Path


def main(kind: str, number: str, seconds: str) -> None:
    """Make one diagnosis, giving way to the daemon.

    If there can be none, print why and exit with status 2. After a bug, print its frames and exit with status 3.
    """
    signal.alarm(int(seconds))  # ends it even if its parent has died
    os.nice(10)
    with contextlib.suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000")

    from coverwatch.analysis.diagnose.causes import diagnose_alert, diagnose_incident
    from coverwatch_monitor.errors import CoverwatchError, TransientError, without_message
    from coverwatch_storage.db.connection import Database

    try:
        with contextlib.closing(Database(sys.stdin.read(), "coverwatch-diagnosis")) as database:
            (diagnose_alert if kind == "alert" else diagnose_incident)(database, int(number))
    except CoverwatchError as error:
        print(error)
        sys.exit(1 if isinstance(error, TransientError) else 2)
    except Exception as error:
        print(without_message(error))
        sys.exit(3)


if __name__ == "__main__":
    main(*sys.argv[1:])
