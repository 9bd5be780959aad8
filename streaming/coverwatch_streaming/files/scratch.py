"""Temporary copies of what cannot be read in place."""

import tempfile
from typing import IO

from coverwatch_monitor.errors import UsageError


def scratch_file(*, named: bool = False) -> IO[bytes]:
    """Open a private file that is deleted on closing. One without a name is gone after a crash too."""
    try:
        return (tempfile.NamedTemporaryFile if named else tempfile.TemporaryFile)(prefix="coverwatch-")
    except OSError as error:
        raise UsageError(f"no temporary file can be made ({error.strerror}): set TMPDIR to a writable folder") from None
