"""Reading a lender's database through SQLAlchemy, without writing to it."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pyarrow as pa
import sqlalchemy as sa

from coverwatch_monitor.errors import CoverwatchError
from coverwatch_monitor.settings.input import Feed
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.settings.source import Source
from coverwatch_shared.errors import quoted
from coverwatch_streaming.decoding.columns.batch_decoder import decode_batch
from coverwatch_streaming.decoding.columns.column import Column
from coverwatch_streaming.decoding.columns.records import RecordColumns
from coverwatch_streaming.decoding.decoder import Decoder
from coverwatch_streaming.decoding.dialect import spellings
from coverwatch_streaming.decoding.logical_types import plain
from coverwatch_streaming.files.formats.columnar import column_of
from coverwatch_streaming.files.prescan import Survey
from coverwatch_streaming.files.rows import Row
from coverwatch_streaming.files.source import check_header, rejection_of
from coverwatch_streaming.files.tables import Table
from coverwatch_streaming.sources import cursors
from coverwatch_streaming.sources.chunks import Chunk
from coverwatch_streaming.sources.names import name_of

_MOST_ROWS, _MOST_CELLS = 20_000, 400_000
_CONNECT_SECONDS = 10
# Other databases have no such statement. The query is still a subquery, in a transaction that is rolled back.
_READ_ONLY = {
    **dict.fromkeys(("postgresql", "oracle"), "SET TRANSACTION READ ONLY"),
    **dict.fromkeys(("mysql", "mariadb"), "START TRANSACTION READ ONLY"),
    "sqlite": "PRAGMA query_only = ON",
}


def read_query(
    url: str, folder: Path, settings: ModelSettings, field_names: list[str], feed: Feed, position: Mapping[str, Any]
) -> Iterator[Chunk]:
    """Yield the rows from a little before the stored cursor on, unless they are as the last whole poll left them."""
    source = settings.polled[feed]
    with _connected(url, folder) as connection:
        # The line break ends any comment, and a colon would begin a parameter.
        text = (source.query or "").strip().rstrip(";").replace(":", "\\:") + "\n"
        rows = sa.text(text).columns().subquery("source_rows")
        everything = sa.select(sa.text("*")).select_from(rows)
        names = list(connection.execute(everything.where(sa.false())).keys())
        cursor: sa.ColumnClause[Any] = sa.column(_cursor_among(names, source))
        check_header("it", names, settings, feed)

        def since(start: Any) -> Any:
            return sa.true() if start is None else sa.or_(cursor >= sa.literal(start), cursor.is_(None))

        def summary(start: Any) -> tuple[Any, list[str]]:
            """Return the highest cursor, and a mark that changes if a row is added from `start` on."""
            counting = sa.select(sa.func.max(cursor), sa.func.count()).select_from(rows).where(since(start))
            highest, count = connection.execute(counting).one()
            return highest, [str(start), str(highest), str(count)]

        start = cursors.start_of(position.get("cursor"), source.overlap)
        highest, seen = summary(start)
        if seen == position.get("seen"):
            return
        # The next poll's mark is taken before reading, so that a row which comes meanwhile makes it differ.
        if highest is not None and not cursors.is_ahead(highest):
            _, seen = summary(cursors.start_of(cursors.stored(highest), source.overlap))
        result = connection.execute(
            everything.where(since(start)).order_by(cursor), execution_options={"stream_results": True}
        )
        decoder = Decoder(settings, field_names, feed, names, Survey(settings, feed, names).dialect)
        for part in result.partitions(max(100, min(_MOST_ROWS, _MOST_CELLS // len(names)))):
            yield _chunk(decoder, dict(zip(names, zip(*part, strict=True), strict=True)), cursor.name, source)
        yield Chunk(position={"seen": seen})


def _chunk(decoder: Decoder, cells: dict[str, Sequence[Any]], cursor: str, source: Source) -> Chunk:
    table = Table(RecordColumns({name: _column(values) for name, values in cells.items()}), "row", 1)
    events, errors = decode_batch(decoder, table.parsed)
    rejections = [
        # Known by its cursor, so that a row which is read again is set aside once.
        rejection_of(decoder, name_of(source), Row(f"{cursor} {quoted(plain(cells[cursor][at]))}", row.record), error)
        for (at, error), row in zip(errors.items(), table.rows(list(errors)), strict=True)
    ]
    last = next((value for value in reversed(cells[cursor]) if value is not None and not cursors.is_ahead(value)), None)
    position = {"seen": None} if last is None else {"seen": None, "cursor": cursors.stored(last)}
    return Chunk(events, rejections, len(table) - len(events) - len(errors), position)


def _column(values: Sequence[Any]) -> Column:
    column = Column(list(values))
    if column.kinds <= {str, int, float, bool}:
        return column
    if len(column.kinds) == 1 and hasattr(next(iter(column.kinds)), "isoformat"):
        with suppress(pa.ArrowException, OverflowError):  # far quicker than a step in Python for each time
            return column_of(pa.array(values))
    return Column(list(map(plain, values)))


def _cursor_among(names: list[str], source: Source) -> str:
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise CoverwatchError(f"it has more than one column {twice!r}: give each its own name with AS")
    if (found := spellings([source.cursor or ""], names).get(source.cursor or "")) is None:
        raise CoverwatchError(f"it has no column {source.cursor!r} (it has {', '.join(names)}): select the cursor too")
    return found


@contextmanager
def _connected(url: str, folder: Path) -> Iterator[sa.Connection]:
    """Yield a connection that only reads. Any error becomes a CoverwatchError that holds no secret."""
    parsed = _parsed(url, folder)
    backend = parsed.get_backend_name()
    has_timeout = parsed.drivername.partition("+")[2] in ("", "psycopg", "psycopg2", "pymysql", "mysqldb")
    sets_timeout = has_timeout and backend in ("postgresql", "mysql", "mariadb") and "connect_timeout" not in url
    try:
        arguments = {"connect_timeout": _CONNECT_SECONDS} if sets_timeout else {}
        engine = sa.create_engine(parsed, poolclass=sa.NullPool, connect_args=arguments)
    except (ImportError, sa.exc.NoSuchModuleError):
        raise CoverwatchError(
            f"the driver for {parsed.drivername}:// is not installed: install it beside Coverwatch, and name it in the "
            "url, as in mariadb+pymysql://"
        ) from None
    except Exception as error:
        raise CoverwatchError(f"its url cannot be used ({_without_secrets(error, parsed)})") from None
    try:
        with engine.connect() as connection:
            if backend in _READ_ONLY:
                connection.exec_driver_sql(_READ_ONLY[backend])
            yield connection
    except CoverwatchError:
        raise
    except Exception as error:  # drivers raise every kind
        raise CoverwatchError(f"{_without_secrets(error, parsed)}: check the database, the url and the query") from None


def _parsed(url: str, folder: Path) -> sa.URL:
    try:
        parsed = sa.make_url(url)
    except (sa.exc.ArgumentError, ValueError):
        parsed = None
    # An error would quote the part of the password that was taken for the host.
    if parsed is None or "@" in f"{parsed.host}{parsed.database if parsed.host else ''}":
        raise CoverwatchError(
            "its url is not of the form dialect://user:password@host/database. In a password, write @ as %40"
        )
    if parsed.get_backend_name() != "sqlite" or "uri" in parsed.query:
        return parsed
    if not (path := folder / (parsed.database or "")).is_file():  # connecting would make it
        raise CoverwatchError(f"there is no database at {path}: check the url")
    return parsed.set(database=str(path))


def _without_secrets(error: Exception, url: sa.URL) -> str:
    text = str(getattr(error, "orig", None) or error)
    given = [url.password or "", *(value for values in url.normalized_query.values() for value in values)]
    # A driver's own connection string, as ODBC has, holds several settings.
    given += [part.partition("=")[2].strip("{}") for value in given[1:] for part in value.split(";")]
    secrets = [url.password or "", *(value for value in given if len(value) > 3)]
    for secret in sorted({form for one in secrets if one for form in (one, quote(one, safe=""))}, key=len)[::-1]:
        text = text.replace(secret, "***")
    return " ".join((text.strip().splitlines() or [type(error).__name__])[0].split())[:300].replace("\0", "")
