"""Turning folders, patterns and pipes into files that can be read."""

import glob
import hashlib
import logging
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from coverwatch_monitor.errors import UsageError
from coverwatch_streaming.files import delta, lakes
from coverwatch_streaming.files.scratch import scratch_file

log = logging.getLogger(__name__)

# Hidden files, Spark's markers and Excel's locks. A partition's name can begin with an underscore.
_NOT_DATA = re.compile(r"\.|~\$|_[^=]*$|.*_\$folder\$$")
# What a shell's `table/*` finds beside the data.
_BOOKKEEPING = {delta.LOG, "_change_data", "_SUCCESS", "_metadata", "_common_metadata", "_temporary", "_spark_metadata"}


class NoFiles(UsageError):
    """A folder is empty, or a pattern matches nothing."""


def expand(paths: Iterable[Path]) -> list[Path]:
    """Return the files that the paths name, expanding folders and glob patterns. Of a table, only the current ones."""
    lakes.forget_tables()
    named: dict[Path, None] = {}
    for path in paths:
        is_pattern = not path.exists() and glob.has_magic(str(path))
        matches = map(Path, sorted(glob.glob(str(path), recursive=True))) if is_pattern else [path]  # noqa: PTH207
        found = [file for match in matches for file in _files_in(match)]
        if not found and path.name not in _BOOKKEEPING:
            raise NoFiles(f"there is no file in or matching {path}: check the path")
        named |= dict.fromkeys(found)
    files = list(filter(lakes.is_current, named))
    if stale := sorted(named.keys() - files):
        if not files:
            raise UsageError(f"{stale[0]} is not a current file of its Delta table: name the table's folder")
        log.warning("left out %d files that their Delta table no longer holds, such as %s", len(stale), stale[0])
    return files


def _files_in(path: Path) -> list[Path]:
    if not _BOOKKEEPING.isdisjoint(path.parts[-2:]):
        return []
    if not path.is_dir():
        return [path]
    if (of_table := lakes.table_files(path)) is not None:
        return of_table
    try:
        entries = sorted(entry for entry in path.iterdir() if not _NOT_DATA.match(entry.name))
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}. Check the path and its permissions.") from None
    inside = (entry for entry in entries if entry.is_file() or (entry.is_dir() and not entry.is_symlink()))
    return [file for entry in inside for file in _files_in(entry)]


def content_digest(path: Path) -> bytes:
    """Return the SHA-256 of a file, or of a folder's files and partitions whatever the files are called."""
    if path.is_dir():
        parts = (
            content_digest(file) + ascii(lakes.folder_columns(file.relative_to(path))).encode()
            for file in expand([path])
        )
        return hashlib.sha256(b"".join(sorted(parts))).digest()
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


@contextmanager
def rereadable(path: Path) -> Iterator[Path]:
    """Yield a path that can be read twice. A pipe is first copied to a private temporary file."""
    if path.is_file() or not path.exists() or path.is_dir():
        yield path
        return
    with scratch_file(named=True) as copy, path.open("rb") as pipe:
        shutil.copyfileobj(pipe, copy)
        copy.flush()
        yield Path(copy.name)
