"""Encrypting the secrets that are kept in the database."""

import base64
import hashlib
from collections.abc import Sequence
from typing import TYPE_CHECKING

from coverwatch_monitor.errors import UsageError

if TYPE_CHECKING:
    from cryptography.fernet import MultiFernet

# No URL and no signing secret can start like this, so plain values need no mark.
_PREFIX = "encrypted: "
_SHORTEST_KEY = 32


class Keyring:
    """The keys of `encryption_keys`. The first encrypts, and any decrypts. Without keys, values stay plain."""

    def __init__(self, keys: Sequence[str] = ()) -> None:
        self._keys = [key.strip() for key in keys]  # a secret that was made from a file often ends in a line break
        if any(len(key) < _SHORTEST_KEY or "," in key for key in self._keys):
            raise UsageError(
                f"encryption_keys: each needs {_SHORTEST_KEY} random characters or more, and no comma: "
                "make one with `openssl rand -base64 32`"
            )

    def __bool__(self) -> bool:
        return bool(self._keys)

    def encrypt(self, text: str | None) -> str | None:
        """Return a value as it is to be stored."""
        if text is None or not self._keys:
            return text
        return _PREFIX + self._cipher().encrypt(text.encode()).decode()

    def decrypt(self, stored: str | None) -> str | None:
        """Return the plain form of a stored value. Raise LookupError if none of the keys fits it."""
        if stored is None or not stored.startswith(_PREFIX):
            return stored
        if self._keys:
            from cryptography.fernet import InvalidToken

            try:
                return self._cipher().decrypt(stored.removeprefix(_PREFIX).encode()).decode()
            except InvalidToken:
                pass
        raise LookupError("no key fits")

    def is_current(self, stored: str | None) -> bool:
        """Return whether a value is stored as `encrypt` would store it: under the first key, or plain without keys."""
        if stored is None:
            return True
        try:
            return (Keyring(self._keys[:1]).decrypt(stored) != stored) == bool(self._keys)
        except LookupError:
            return False

    def _cipher(self) -> "MultiFernet":
        from cryptography.fernet import Fernet, MultiFernet  # only those who have keys pay for the import

        digests = (hashlib.sha256(key.encode(errors="surrogateescape")).digest() for key in self._keys)
        return MultiFernet([Fernet(base64.urlsafe_b64encode(digest)) for digest in digests])
