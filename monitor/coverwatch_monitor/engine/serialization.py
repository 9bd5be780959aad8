"""Saving the engine's state as bytes, and restoring it."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import msgspec
import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from coverwatch_monitor.errors import CoverwatchError

# Arrays from this size are saved apart under their hash, so that checkpoints share those that do not change.
_SHARED_BYTES = 8192

Saved = TypeVar("Saved", bound=Struct)


@dataclass(frozen=True)
class Snapshot:
    """A saved state. Equal states give equal documents. Nothing is pickled."""

    document: bytes
    arrays: Mapping[bytes, bytes]


def save(state: Struct | dict[str, Any]) -> Snapshot:
    arrays: dict[bytes, bytes] = {}

    def encode(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        content = value.tobytes()
        dtype = ",".join(map(":".join, value.dtype.descr)) if value.dtype.names else value.dtype.str
        if len(content) < _SHARED_BYTES:
            return dtype, value.shape, content, False
        digest = hashlib.sha256(content).digest()
        arrays[digest] = content
        return dtype, value.shape, digest, True

    return Snapshot(msgspec.msgpack.encode(state, enc_hook=encode), arrays)


def restore(snapshot: Snapshot, kind: type[Saved]) -> Saved:
    try:
        return msgspec.msgpack.decode(snapshot.document, type=kind, dec_hook=lambda _, saved: _array(snapshot, *saved))
    except msgspec.ValidationError as error:
        raise CoverwatchError(
            f"a stored checkpoint does not fit this release's engine ({error}): install the release that wrote it. "
            "A change to the state needs a new ENGINE_VERSION and an upgrade step."
        ) from None


def document_of(snapshot: Snapshot) -> Any:
    """Return a saved state as dictionaries, lists and arrays, whatever its layout."""

    def decoded(value: Any) -> Any:
        match value:
            case [str(), list(), bytes(), bool()]:
                return _array(snapshot, *value)
            case list():
                return [decoded(item) for item in value]
            case dict():
                return {key: decoded(item) for key, item in value.items()}
        return value

    return decoded(msgspec.msgpack.decode(snapshot.document))


def _array(snapshot: Snapshot, dtype: str, shape: list[int], content: bytes, shared: bool) -> NDArray[Any]:
    layout: Any = [tuple(field.split(":")) for field in dtype.split(",")] if ":" in dtype else dtype
    return np.frombuffer(snapshot.arrays[content] if shared else content, layout).reshape(shape).copy()
