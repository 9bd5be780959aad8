"""Reading a file of any supported format as rows."""

import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path, PurePosixPath

from coverwatch_monitor.errors import CoverwatchError, UsageError
from coverwatch_shared.limits import LARGEST_EVENT_BYTES
from coverwatch_streaming.decoding.dialect import folded
from coverwatch_streaming.files.formats.archives import Content, contents
from coverwatch_streaming.files.formats.delimited import delimited_rows
from coverwatch_streaming.files.formats.detect import text_format_of
from coverwatch_streaming.files.formats.json_files import document_rows, line_rows
from coverwatch_streaming.files.formats.text import Lines, open_text
from coverwatch_streaming.files.lakes import Constants, folder_columns, implied_columns
from coverwatch_streaming.files.paths import expand
from coverwatch_streaming.files.rows import Request, Row, Unreadable
from coverwatch_streaming.files.tables import Piece, Table, rows_of

_ROWS_BETWEEN_PROGRESS = 5000
_DAMAGE = (OSError, EOFError, UnicodeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def read_rows(path: Path, request: Request, name: str | None = None) -> Iterator[Row]:
    """Yield the rows of a file or a folder, with the columns that its folders imply. Errors call it `name`."""
    return rows_of(read_pieces(path, request, name))


def read_pieces(path: Path, request: Request, name: str | None = None) -> Iterator[Piece]:
    """Yield the same rows as `read_rows`, but as tables where they were read as columns."""
    request = replace(request, on_header=_once(request.on_header))
    return _folder_rows(path, request) if path.is_dir() else _file_rows(path, request, name or str(path))


def _folder_rows(folder: Path, request: Request) -> Iterator[Piece]:
    for file in expand([folder]):
        inside = file.relative_to(folder)
        for piece in _file_rows(file, request, str(file)):
            yield _placed(piece, inside)


def _placed(piece: Piece, within: object) -> Piece:
    """Put the name of a file or a member before a piece's positions."""
    if isinstance(piece, Table):
        return replace(piece, unit=f"{within} {piece.unit}")
    piece.position = f"{within} {piece.position}"
    return piece


def _file_rows(path: Path, request: Request, name: str) -> Iterator[Piece]:
    subject = name
    try:
        with path.open("rb") as raw:
            size, implied = path.stat().st_size, implied_columns(path)
            for content in contents(raw, size, request.feed):
                subject = f"{content.member} in {name}" if content.member else name
                constants = implied | folder_columns(PurePosixPath(content.member))
                rows = _with_constants(content, request, constants) if constants else _rows(content, request)
                for count, piece in enumerate(rows):
                    is_due = count % _ROWS_BETWEEN_PROGRESS == 0 or isinstance(piece, Table)
                    if is_due and content.format in ("text", "zip") and not raw.closed:
                        request.on_progress(raw.tell() / size)
                    yield _placed(piece, content.member) if content.member else piece
                subject = name
    except Unreadable as error:
        raise CoverwatchError(f"{subject} {error}") from None
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise UsageError(f"cannot read {name}: {error.strerror}. Check the path and its permissions.") from None
    except _DAMAGE as error:
        raise CoverwatchError(f"{name} is damaged or cut short ({error}): export it again") from None


def _rows(content: Content, request: Request) -> Iterator[Piece]:
    # The libraries of the other formats are slow to import, and most runs need none.
    if content.format == "text":
        return _text_rows(content, request)
    if content.format == "zip":
        from coverwatch_streaming.files.formats.spreadsheet import spreadsheet_rows

        return spreadsheet_rows(content.stream, request)
    from coverwatch_streaming.files.formats.columnar import columnar_tables

    return columnar_tables(content, request)


def _text_rows(content: Content, request: Request) -> Iterator[Piece]:
    text = open_text(content.stream, request.encoding)
    start = text.read(3 * LARGEST_EVENT_BYTES)
    text.seek(0)
    found = text_format_of(start)
    if found == "json_lines":
        yield from line_rows(Lines(text))
    elif found == "json":
        yield from document_rows(text, request)
    else:
        yield from delimited_rows(Lines(text), request)
    text.detach()


def _with_constants(content: Content, request: Request, constants: Constants) -> Iterator[Piece]:
    """Yield the rows with some more columns. A column of the file's own wins over one of the same name."""
    added = dict(constants)

    def on_header(header: list[str]) -> None:
        own = set(map(folded, header))
        for name in constants:
            if folded(name) in own:
                del added[name]
        request.on_header([*header, *added])

    for piece in _rows(content, replace(request, on_header=on_header)):
        if isinstance(piece, Row) and isinstance(piece.record, dict):
            piece.record, piece.raw = piece.record | added | piece.record, None  # so that a retry has them too
        yield piece.with_constants(added) if isinstance(piece, Table) else piece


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
