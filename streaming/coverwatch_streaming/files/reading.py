"""Reading a file of any supported format as rows."""

import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path, PurePosixPath

from coverwatch_monitor.errors import CoverwatchError, UsageError
from coverwatch_streaming.decoding.dialect import folded
from coverwatch_streaming.decoding.limits import LARGEST_EVENT_BYTES
from coverwatch_streaming.files.formats.archives import Content, contents
from coverwatch_streaming.files.formats.delimited import delimited_rows
from coverwatch_streaming.files.formats.detect import text_format_of
from coverwatch_streaming.files.formats.json_files import document_rows, line_rows
from coverwatch_streaming.files.formats.text import bounded_lines, open_text
from coverwatch_streaming.files.lakes import Constants, folder_columns, implied_columns
from coverwatch_streaming.files.paths import expand
from coverwatch_streaming.files.rows import Request, Row, Unreadable

_ROWS_BETWEEN_PROGRESS = 5000
_DAMAGE = (OSError, EOFError, UnicodeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def read_rows(path: Path, request: Request, name: str | None = None) -> Iterator[Row]:
    """Yield the rows of a file or a folder, with the columns that its folders imply. Errors call it `name`."""
    request = replace(request, on_header=_once(request.on_header))
    return _folder_rows(path, request) if path.is_dir() else _file_rows(path, request, name or str(path))


def _folder_rows(folder: Path, request: Request) -> Iterator[Row]:
    for file in expand([folder]):
        inside = file.relative_to(folder)
        for row in _file_rows(file, request, str(file)):
            row.position = f"{inside} {row.position}"
            yield row


def _file_rows(path: Path, request: Request, name: str) -> Iterator[Row]:
    subject = name
    try:
        with path.open("rb") as raw:
            size, implied = path.stat().st_size, implied_columns(path)
            for content in contents(raw, size, request.feed):
                subject = f"{content.member} in {name}" if content.member else name
                constants = implied | folder_columns(PurePosixPath(content.member))
                rows = _with_constants(content, request, constants) if constants else _rows(content, request)
                for count, row in enumerate(rows):
                    if count % _ROWS_BETWEEN_PROGRESS == 0 and content.format in ("text", "zip") and not raw.closed:
                        request.on_progress(raw.tell() / size)
                    if content.member:
                        row.position = f"{content.member} {row.position}"
                    yield row
                subject = name
    except Unreadable as error:
        raise CoverwatchError(f"{subject} {error}") from None
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise UsageError(f"cannot read {name}: {error.strerror}. Check the path and its permissions.") from None
    except _DAMAGE as error:
        raise CoverwatchError(f"{name} is damaged or cut short ({error}): export it again") from None


def _rows(content: Content, request: Request) -> Iterator[Row]:
    # The libraries of the other formats are slow to import, and most runs need none.
    if content.format == "text":
        return _text_rows(content, request)
    if content.format == "zip":
        from coverwatch_streaming.files.formats.spreadsheet import spreadsheet_rows

        return spreadsheet_rows(content.stream, request)
    from coverwatch_streaming.files.formats.columnar import columnar_rows

    return columnar_rows(content, request)


def _text_rows(content: Content, request: Request) -> Iterator[Row]:
    text = open_text(content.stream, request.encoding)
    start = text.read(3 * LARGEST_EVENT_BYTES)
    text.seek(0)
    found = text_format_of(start)
    if found == "json_lines":
        yield from line_rows(bounded_lines(text))
    elif found == "json":
        yield from document_rows(text, request)
    else:
        yield from delimited_rows(bounded_lines(text), request)
    text.detach()


def _with_constants(content: Content, request: Request, constants: Constants) -> Iterator[Row]:
    """Yield the rows with some more columns. A column of the file's own wins over one of the same name."""
    added = dict(constants)

    def on_header(header: list[str]) -> None:
        own = set(map(folded, header))
        for name in constants:
            if folded(name) in own:
                del added[name]
        request.on_header([*header, *added])

    for row in _rows(content, replace(request, on_header=on_header)):
        if isinstance(row.record, dict):
            row.record, row.raw = row.record | added | row.record, None  # so that a retry has them too
        yield row


def _once(on_header: Callable[[list[str]], None]) -> Callable[[list[str]], None]:
    """Wrap a callback so that it gets only the first header. The other files read with it must have the same."""
    seen: list[set[str]] = []

    def check(header: list[str]) -> None:
        if not seen:
            seen.append(set(header))
            on_header(header)
        elif set(header) != seen[0]:
            raise Unreadable("has other columns than the files before it: give each table its own folder or archive")

    return check
