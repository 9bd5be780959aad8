"""The `[network]` settings: the private certificate authority and the proxy of outgoing connections."""

import ipaddress
import re
import ssl
import urllib.request
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from msgspec import Struct

from coverwatch_shared.tls import add_authorities, causes, refused_certificate, why_refused, with_usual_rules

if TYPE_CHECKING:
    import httpx

_PROXY = re.compile(r"https?://([^\s/]+@)?([\w.-]+|\[[\da-fA-F:]+\])(:(?P<port>\d{1,5}))?/?")


class Network(Struct, frozen=True, kw_only=True):
    """How to reach other services. What it does not name comes from the system and the usual variables."""

    ca_file: str | None = None
    proxy: str | None = None
    no_proxy: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.proxy is not None and not ((url := _PROXY.fullmatch(self.proxy)) and int(url["port"] or 0) < 2**16):
            raise ValueError('proxy: write it as "http://host:port", or "http://user:password@host:port"')

    def __repr__(self) -> str:  # the proxy's URL may hold a password
        return f"Network(ca_file={self.ca_file!r})"

    def tls_context(self) -> ssl.SSLContext:
        """Return a new context that trusts the system's authorities and those of `ca_file`, or raise UsageError."""
        return self.add_trust(ssl.create_default_context())

    def add_trust(self, context: ssl.SSLContext) -> ssl.SSLContext:
        """Make a context trust the authorities of `ca_file` too, and return it."""
        if self.ca_file is not None:
            add_authorities(context, self.ca_file, "network.ca_file")
        return with_usual_rules(context)

    def proxy_for(self, url: str) -> str | None:
        """Return the URL of the proxy that a request goes through, or None if it goes direct."""
        target, variables = urlsplit(url), urllib.request.getproxies()
        host, port = (target.hostname or "").rstrip("."), target.port or (443 if target.scheme == "https" else 80)
        proxy = self.proxy or variables.get(target.scheme) or variables.get("all")
        exempt = [*self.no_proxy, *variables.get("no", "").split(",")]
        if not proxy or any(_covers(entry.strip().lower(), host, port) for entry in exempt):
            return None
        return proxy if "://" in proxy else f"http://{proxy}"

    def client(self, url: str, timeout_seconds: float, tls: ssl.SSLContext | None = None) -> "httpx.Client":
        """Return a client for requests to the URL's host. It follows no redirects. `tls` replaces the usual trust."""
        import httpx  # slow to import, and every command reads the settings

        trusted = _shared_context(self, _modified_at(self.ca_file))
        try:
            address = self.proxy_for(url)
            proxy = address and httpx.Proxy(address, ssl_context=trusted if address.startswith("https") else None)
            return httpx.Client(verify=tls or trusted, proxy=proxy, timeout=timeout_seconds, trust_env=False)
        except (ImportError, ValueError, httpx.InvalidURL):
            raise httpx.ProxyError("its URL is not one of an HTTP proxy") from None

    def explain(self, error: BaseException, url: str) -> str:
        """Return why a request could not be made, and what to do. It shows no more of a URL than its host."""
        if refusal := refused_certificate(error):
            return why_refused(refusal, "network.ca_file", is_set=self.ca_file is not None)
        chain = list(causes(error))
        # Only the system's own errors are quoted. Those of libraries can hold the URL.
        of_system = (one.strerror for one in reversed(chain) if isinstance(one, OSError) and one.strerror)
        timed_out = any(isinstance(one, TimeoutError) for one in chain)
        reason = str(next(of_system, "timed out" if timed_out else type(error).__name__))
        if (proxy := self.proxy_for(url)) is None:
            return reason
        if status := re.search(r"(?:^|Tunnel connection failed: )([45]\d\d)\b", str(error)):
            reason = f"it answered {status[1]}"
        return self.blame_proxy(proxy, reason)

    def blame_proxy(self, proxy: str, reason: str) -> str:
        """Return a sentence that names the proxy without its login, and the settings that chose it."""
        where = "network.proxy" if self.proxy else "HTTPS_PROXY or HTTP_PROXY"
        shown = proxy.partition("://")[2].rpartition("@")[2].rstrip("/")
        return f"through the proxy {shown}, {reason}: check {where}, or list the host in network.no_proxy"


def _covers(entry: str, host: str, port: int) -> bool:
    """Return whether an entry of `no_proxy` covers a host: `*`, an address, a range, or a domain with any port."""
    entry = entry.rpartition("://")[2]
    if with_port := re.fullmatch(r"([^:]+|\[.+\]):(\d+)", entry):
        return int(with_port[2]) == port and _covers(with_port[1], host, port)
    if entry == "*":
        return True
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return bool(domain := entry.strip("*.")) and f".{host}".endswith(f".{domain}")
    with suppress(ValueError):
        return address in ipaddress.ip_network(entry.strip("[]"), strict=False)
    return False


@lru_cache(maxsize=8)
def _shared_context(network: Network, modified_at: float) -> ssl.SSLContext:
    """Return a context that is kept until the file changes, since loading the system's authorities is slow."""
    return network.tls_context()


def _modified_at(path: str | None) -> float:
    with suppress(OSError):
        return Path(path).stat().st_mtime if path else 0
    return 0
