"""Reading a Delta table's log, to learn which of its files are current."""

import json
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from coverwatch_monitor.errors import CoverwatchError
from coverwatch_streaming.files.rows import Unreadable, damage_reported

LOG = "_delta_log"
EXPORT_TABLE = "export its current rows as plain Parquet files, to a new folder"
_COMMIT = re.compile(r"(\d{20})\.json")
_CHECKPOINT = re.compile(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10})|(\.[-\w]{36}))?\.(?:parquet|json)")
_NEWEST_PROTOCOL = 3
# The first two are refused where they are in use, and the rest do not change how a file is read.
_KNOWN_FEATURES = {
    *("columnMapping", "deletionVectors"),
    *("timestampNtz", "typeWidening", "v2Checkpoint", "vacuumProtocolCheck", "variantType"),
}
_ACTIONS = ("add", "metaData", "protocol", "sidecar")

Action = dict[str, Any]


@lru_cache(maxsize=16)
def current_files(root: Path) -> dict[Path, dict[str, str | None]]:
    """Return the table's files, each with the values of the columns that it may lack.

    Those are its partition's values, and nulls for columns that were added to the table later.
    """
    try:
        with damage_reported():
            return _replay_log(root)
    except Unreadable as error:
        raise CoverwatchError(f"the Delta table {root} {error}") from None


def _replay_log(root: Path) -> dict[Path, dict[str, str | None]]:
    added: dict[str, Action] = {}
    latest: dict[str, Action] = {"protocol": {}, "metaData": {}}
    for file in _log_files(root / LOG):
        # A commit can remove a file and add it again, in either order.
        for action in sorted(_actions(file), key=lambda action: not action.get("remove")):
            if action.get("remove"):
                added.pop(unquote(action["remove"]["path"]), None)
            elif action.get("add"):
                added[unquote(action["add"]["path"])] = action["add"]
            latest |= {kind: action[kind] for kind in latest if action.get(kind)}
    if feature := _unread_feature(latest["protocol"], latest["metaData"], added):
        raise Unreadable(f"uses {feature}, which Coverwatch does not read: {EXPORT_TABLE}")
    columns = [field["name"] for field in json.loads(latest["metaData"].get("schemaString") or "{}").get("fields", ())]
    return {
        root / os.path.normpath(path): dict.fromkeys(columns) | dict(action.get("partitionValues") or {})
        for path, action in sorted(added.items())
    }


def _unread_feature(protocol: Action, metadata: Action, added: dict[str, Action]) -> str | None:
    if protocol.get("minReaderVersion", 1) > _NEWEST_PROTOCOL:
        return f"version {protocol['minReaderVersion']} of the protocol"
    if unknown := {name.removesuffix("-preview") for name in protocol.get("readerFeatures") or ()} - _KNOWN_FEATURES:
        return f"the feature {min(unknown)}"
    if dict(metadata.get("configuration") or {}).get("delta.columnMapping.mode", "none") != "none":
        return "column mapping"
    if any((action.get("deletionVector") or {}).get("storageType") for action in added.values()):
        return "deletion vectors"
    if any(re.match(r"/|\w+:/", path) or ".." in path.split("/") for path in added):
        return "files outside its folder, as a shallow clone does"
    return None


def _log_files(log: Path) -> list[Path]:
    """Return the parts of the newest whole checkpoint, and then the commits after it."""
    commits, checkpoints = {}, defaultdict(list)
    for file in sorted(log.iterdir()):
        if found := _COMMIT.fullmatch(file.name):
            commits[int(found[1])] = file
        elif found := _CHECKPOINT.fullmatch(file.name):
            checkpoints[int(found[1]), int(found[2] or 1), found[3] or ""].append(file)
    whole = [(version, parts) for (version, count, _), parts in checkpoints.items() if len(parts) == count]
    start, parts = max(whole, default=(-1, []))
    versions = range(start + 1, max([*commits, start, 0]) + 1)
    if (missing := next((version for version in versions if version not in commits), None)) is not None:
        raise Unreadable(f"lacks version {missing} of its log: copy the whole of {LOG}")
    return parts + [commits[version] for version in versions]


def _actions(file: Path) -> Iterator[Action]:
    if file.suffix == ".json":
        actions = [json.loads(line) for line in file.read_bytes().splitlines() if line.strip()]
    else:
        from coverwatch_streaming.files.formats.parquet import parquet_file

        with parquet_file(file) as checkpoint:
            kinds = [kind for kind in _ACTIONS if kind in checkpoint.schema_arrow.names]
            actions = checkpoint.read(kinds, use_threads=False).to_pylist()
    for action in actions:
        if action.get("sidecar") and file.parent.name == LOG:
            yield from _actions(file.parent / "_sidecars" / Path(unquote(action["sidecar"]["path"])).name)
        yield action
