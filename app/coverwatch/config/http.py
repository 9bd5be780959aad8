"""The `[http]` settings."""

import re
from typing import Annotated, Literal
from urllib.parse import urlsplit

from msgspec import Meta, Struct

_LOOPBACK = re.compile(r"localhost|::1|127(\.\d{1,3}){3}")
_HeaderName = Annotated[str, Meta(pattern=r"^[A-Za-z0-9_-]+$")]
Role = Literal["scoring", "events", "read", "admin"]
# The roles of programs that may fetch thresholds and sets, and read nothing else.
SERVICE_ROLES = ("scoring", "events")


class Token(Struct, frozen=True):
    """One entry of `[http.tokens]`: a secret, and what its holder may do."""

    secret: Annotated[str, Meta(min_length=16)]
    role: Role = "read"

    def __repr__(self) -> str:  # keeps the secret out of tracebacks
        return f"Token(role={self.role!r})"


class SignOn(Struct, frozen=True):
    """The `[http.sign_on]` settings: how a proxy that signs people in names them, and what they may do."""

    secret: str
    user_header: _HeaderName = "X-Forwarded-User"
    groups_header: _HeaderName = "X-Forwarded-Groups"
    admin_groups: tuple[str, ...] = ()
    read_groups: tuple[str, ...] | None = None  # None is everybody whom the proxy lets through
    sign_out_url: Annotated[str, Meta(pattern=r"^(/|https?://)")] | None = None

    def __post_init__(self) -> None:
        # Long, because the proxy is never throttled. A colon would split it in a Basic header.
        if not re.fullmatch(r"[^\s:]{32,}", self.secret):
            raise ValueError("secret: give 32 characters or more, without spaces or colons: try `openssl rand -hex 32`")
        if not all(group.strip(", ") for group in (*self.admin_groups, *(self.read_groups or ()))):
            raise ValueError("a group's name is empty: give the name, or leave it out")

    def __repr__(self) -> str:  # keeps the secret out of tracebacks
        return f"SignOn(user_header={self.user_header!r})"


class HttpSettings(Struct, frozen=True):
    """Where the server listens, who may use it, and which destinations may be subscribed over HTTP."""

    listen: str = "127.0.0.1:8080"
    public_url: Annotated[str, Meta(pattern=r"^https?://[\w.:\[\]-]+/?$")] | None = None
    tokens: dict[Annotated[str, Meta(pattern=r"^[\w .@-]{1,100}$")], Token] = {}
    allowed_destinations: tuple[str, ...] = ()
    sign_on: SignOn | None = None

    def __post_init__(self) -> None:
        if not re.fullmatch(r"\S+:\d{1,5}", self.listen) or self.address[1] > 65_535:
            raise ValueError(f'listen: {self.listen!r} is not a host and a port, such as "127.0.0.1:8080"')
        if not self.authenticates and not is_loopback(self.address[0]):
            raise ValueError(
                f"listen: {self.listen!r} can be reached from other machines, so it needs authentication: "
                'add a token, such as [http.tokens.admin] with secret = "${ADMIN_TOKEN}" and role = "admin"'
            )
        if len({token.secret for token in self.tokens.values()}) < len(self.tokens):
            raise ValueError("tokens: two have the same secret: give each its own")
        if self.sign_on and any(token.secret == self.sign_on.secret for token in self.tokens.values()):
            raise ValueError("sign_on: a token has the same secret, so its holder could pass for anyone: change one")
        if any("://" not in entry for entry in self.allowed_destinations):
            raise ValueError('allowed_destinations: write each as the start of a URL, such as "https://hooks.example"')

    @property
    def authenticates(self) -> bool:
        """Whether callers must say who they are."""
        return bool(self.tokens or self.sign_on)

    @property
    def has_several_admins(self) -> bool:
        """Whether people sign in by name, so that one can check another."""
        return self.sign_on is not None or sum(token.role == "admin" for token in self.tokens.values()) > 1

    @property
    def is_behind_proxy(self) -> bool:
        return self.public_url is not None and not is_loopback_url(self.public_url)

    def doubts(self) -> list[str]:
        """Return a warning if nobody can use the pages and the API."""
        if self.authenticates or not self.is_behind_proxy:
            return []
        return [
            "http: public_url is set, but no way to sign in, so only the health checks are served: "
            "add [http.tokens] or [http.sign_on]"
        ]

    @property
    def address(self) -> tuple[str, int]:
        host, _, port = self.listen.rpartition(":")
        return host.strip("[]"), int(port)

    @property
    def base_url(self) -> str:
        """The URL that links in notifications begin with."""
        listening = re.sub(r"^(0\.0\.0\.0|\[::\]):", "localhost:", self.listen)
        return (self.public_url or f"http://{listening}").rstrip("/")


def is_loopback(host: str) -> bool:
    return _LOOPBACK.fullmatch(host) is not None


def is_loopback_url(url: str) -> bool:
    try:
        return is_loopback(urlsplit(url).hostname or "")
    except ValueError:
        return False
