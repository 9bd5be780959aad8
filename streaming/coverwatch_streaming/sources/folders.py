"""Reading the files that appear in a folder."""

import glob
import logging
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from coverwatch_monitor.errors import CoverwatchError, UsageError
from coverwatch_monitor.settings.input import Feed
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.text import printable
from coverwatch_streaming.files.paths import NoFiles, expand
from coverwatch_streaming.files.source import examine
from coverwatch_streaming.sources.chunks import Chunk, Unfinished

log = logging.getLogger(__name__)

# A file is whole once it has stood still for this long, or for `every` if that is shorter.
_STILL_SECONDS = 30
# A table of text whose last line is not ended may have been cut in the middle of a number.
_OPEN_LINE_SECONDS, _TEXT_TABLES = 120, (".csv", ".tsv", ".txt")
_BEING_WRITTEN = (".tmp", ".temp", ".part", ".partial", ".filepart", ".crdownload", ".swp", "._copying_")
_CHUNK_EVENTS = 20_000


def files_in(pattern: str, folder: Path) -> list[Path]:
    """Return the files that a source's path names. Its folder must exist, but may be empty."""
    path = folder / Path(pattern).expanduser()
    root = next(part for part in (path, *path.parents) if part.exists() or not glob.has_magic(str(part)))
    try:
        if not root.is_file():
            next(root.iterdir(), None)  # a pattern finds nothing in a folder that is gone, or may not be read
        found = expand([path])
    except NoFiles:
        return []
    except OSError as error:
        raise UsageError(
            f"cannot read {root}: {error.strerror}. Check the path, and that its disk is mounted"
        ) from None
    return [file for file in found if not file.name.startswith((".", "~$")) and not _has_passing_name(file)]


def read_folder(
    folder: Path, settings: ModelSettings, field_names: list[str], feed: Feed, position: Mapping[str, Any]
) -> Iterator[Chunk]:
    """Yield the events of each file that is new or has changed. One that is refused holds up no other."""
    source, problems, is_waiting = settings.polled[feed], [], False
    for file in files_in(source.path or "", folder):
        name = printable(str(file.relative_to(folder) if file.is_relative_to(folder) else file))
        try:
            if (mark := _mark_of(file)) == position.get(name):
                continue
            if not _is_whole(file, min(source.seconds, _STILL_SECONDS)):
                is_waiting = True
                continue
            yield from _read_file(file, name, settings, field_names, feed)
            yield Chunk(position={name: mark})  # as it was before reading, so that a change meanwhile is read too
        except FileNotFoundError:  # moved away since the folder was listed
            is_waiting = True
        except (CoverwatchError, OSError) as error:
            problems.append(f"{name}: {error.strerror}" if isinstance(error, OSError) else str(error).splitlines()[0])
    if problems:
        raise CoverwatchError(problems[0] + f" (and {len(problems) - 1} more files)" * (len(problems) > 1))
    if is_waiting:
        raise Unfinished


def _read_file(file: Path, name: str, settings: ModelSettings, field_names: list[str], feed: Feed) -> Iterator[Chunk]:
    source, chunk = examine(file, settings, feed, name=name), Chunk()
    for note in source.notes:
        log.warning("%s", note)
    for events, rejections, skipped in source.batches(field_names):
        chunk.events.extend(events)
        chunk = Chunk(chunk.events, rejections, chunk.skipped + skipped)
        if len(chunk.events) >= _CHUNK_EVENTS or chunk.rejections:
            yield chunk
            chunk = Chunk()
    yield chunk


def _mark_of(file: Path) -> str:
    status = file.stat()
    return f"{status.st_size} {status.st_mtime_ns}"


def _is_whole(file: Path, seconds: float) -> bool:
    status = file.stat()
    # A copy can keep an old time of modification, but not an old time of change.
    still = abs(time.time() - status.st_ctime)
    if still < seconds:
        return False
    if file.suffix.lower() not in _TEXT_TABLES or still >= _OPEN_LINE_SECONDS:
        return True
    with file.open("rb") as content:
        content.seek(max(0, status.st_size - 2))
        return content.read().rstrip(b"\0").endswith((b"\n", b"\r"))


def _has_passing_name(file: Path) -> bool:
    return file.name.lower().endswith(_BEING_WRITTEN)
