"""Browser sessions. A cookie is a random value, which says nothing about the token that it was exchanged for."""

import hmac
import secrets

from coverwatch.config.http import HttpSettings
from coverwatch_storage.db.connection import Database
from coverwatch_storage.db.sessions import add_session, delete_sessions, find_session

SESSION_COOKIE = "coverwatch_session"
SESSION_SECONDS = 12 * 3600


def start_session(database: Database, settings: HttpSettings, name: str) -> str:
    """Start a session for a token, and return the cookie's value."""
    cookie = secrets.token_urlsafe(32)
    with database.session() as connection:
        add_session(connection, _digest(settings, cookie, name), SESSION_SECONDS)
    return cookie


def session_holder(database: Database, settings: HttpSettings, cookie: str) -> str | None:
    """Return the name of the token whose session this is, or None if there is no such session."""
    names = {_digest(settings, cookie, name): name for name in settings.tokens}
    with database.session() as connection:
        found = find_session(connection, list(names))
    return None if found is None else names[found]


def end_session(database: Database, settings: HttpSettings, cookie: str) -> None:
    with database.session() as connection:
        delete_sessions(connection, [_digest(settings, cookie, name) for name in settings.tokens])


def _digest(settings: HttpSettings, cookie: str, name: str) -> bytes:
    """Return what the database knows a session by. It depends on the token, so changing that ends the session."""
    token = f"{name}:{settings.tokens[name].secret}"
    return hmac.digest(cookie.encode(errors="replace"), token.encode(), "sha256")
