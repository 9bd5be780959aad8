"""The folders of a data lake: partitions whose names hold columns, and tables with a log of their files."""

import glob
import os
import re
from functools import lru_cache
from pathlib import Path, PurePath
from urllib.parse import unquote

from coverwatch_monitor.errors import CoverwatchError
from coverwatch_streaming.files import delta

Constants = dict[str, str | None]

_PARTITION = re.compile(r"([^=]+)=(.*)")
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
# What marks a folder as a table whose files are not all current.
_UNREAD_TABLES = {
    "metadata/*.metadata.json*": "an Iceberg table",
    ".hoodie": "a Hudi table",
    "snapshot/snapshot-[0-9]*": "a Paimon table",
    "_versions/*.manifest": "a Lance table",
    "ducklake-*.parquet": "a DuckLake table",
}
_HIVE_TRANSACTION = re.compile(r"base_\d{7}(_v\d+)?|(delete_)?delta_\d{7}_\d{7}.*")


def folder_columns(file: PurePath) -> Constants:
    """Return the columns that a file's folders name, as `region=north` does."""
    found = filter(None, map(_PARTITION.fullmatch, file.parts[:-1]))
    return {
        unquote(name): None if value == _NULL_PARTITION else unquote(value)
        for name, value in map(re.Match.groups, found)
    }


def implied_columns(file: Path) -> Constants:
    """Return the columns that a file has from its Delta table's log, or else from its folders."""
    file = _absolute(file)
    root = _delta_root(file)
    return (root and delta.current_files(root).get(file)) or folder_columns(file)


def table_files(folder: Path) -> list[Path] | None:
    """Return the current files if the folder is a Delta table, or None if it is no table. Raise for other tables."""
    root = _absolute(folder)
    if not _is_delta(root):
        _refuse_other_table(root)
        return None
    files = [folder / file.relative_to(root) for file in delta.current_files(root)]
    if missing := next((file for file in files if not file.is_file()), None):
        raise CoverwatchError(f"the Delta table {folder} lacks its file {missing}: copy the whole table")
    return files


def is_current(file: Path) -> bool:
    """Return False for a file that its Delta table has removed, or never committed. Raise if it is in another table."""
    file = _absolute(file)
    if root := _delta_root(file):
        return file in delta.current_files(root)
    for folder in file.parents if file.suffix == ".parquet" else ():
        _refuse_other_table(folder)
    return True


def forget_tables() -> None:
    """Forget what was learned of folders, since a table may have had a commit since."""
    delta.current_files.cache_clear()
    _refuse_other_table.cache_clear()


def _delta_root(file: Path) -> Path | None:
    return next(filter(_is_delta, file.parents), None) if file.suffix == ".parquet" else None


def _is_delta(folder: Path) -> bool:
    return os.path.isdir(folder / delta.LOG)  # noqa: PTH112 (Path's raises in a folder that may not be listed)


@lru_cache(maxsize=256)  # every file of a lake asks about the same few folders
def _refuse_other_table(folder: Path) -> None:
    kinds = [kind for mark, kind in _UNREAD_TABLES.items() if next(glob.iglob(mark, root_dir=folder), None)]  # noqa: PTH207
    kinds += ["part of a transactional Hive table"] if _HIVE_TRANSACTION.fullmatch(folder.name) else []
    if kinds:
        raise CoverwatchError(f"{folder} is {kinds[0]}, which Coverwatch does not read: {delta.EXPORT_TABLE}")


def _absolute(path: Path) -> Path:
    return Path(os.path.abspath(path))  # noqa: PTH100 (resolving links would lose the folders' names)
