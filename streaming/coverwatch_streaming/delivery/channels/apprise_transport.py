"""Routing Apprise's connections by the `[network]` settings, and noting how each request went.

Apprise has no option for either: its plugins call `requests`, `smtplib` and `ssl.create_default_context` themselves.
So those libraries are hooked, and the hooks do nothing outside `routed`.
"""

import smtplib
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import requests
from requests.adapters import HTTPAdapter

from coverwatch_streaming.delivery.channels.errors import Failure, mail_refusal, proxy_refusal, refusal
from coverwatch_streaming.network import Network


@dataclass
class Traffic:
    """The route of one send, and what became of its HTTP requests or its mail."""

    network: Network
    probing: bool = False  # only see whether the host of the first request answers
    requests: int = 0
    failure: Failure | None = None  # the last one


_current: ContextVar[Traffic | None] = ContextVar("apprise_traffic", default=None)


@contextmanager
def routed(traffic: Traffic) -> Iterator[Traffic]:
    """Route the connections that the block makes. Apprise hands the context on to its own threads."""
    token = _current.set(traffic)
    try:
        yield traffic
    finally:
        _current.reset(token)


class _Adapter(HTTPAdapter):
    """Sends one request of `requests` by the route of the traffic, and notes the result there."""

    def __init__(self, traffic: Traffic) -> None:
        super().__init__()
        self._traffic = traffic

    def send(self, request: requests.PreparedRequest, *arguments: Any, **options: Any) -> requests.Response:
        traffic = self._traffic
        traffic.requests += 1
        if not traffic.probing:
            answer = self._send(request, options)
            if answer.status_code >= 300 and traffic.failure is None:
                traffic.failure = refusal(f"it answered {answer.status_code}", answer.status_code, answer.headers)
            return answer
        if traffic.requests == 1:
            scheme, _, rest = str(request.url).partition("://")
            root = f"{scheme}://{rest.partition('/')[0].rpartition('@')[2]}/"
            self._send(requests.Request("HEAD", root, {"user-agent": "coverwatch"}).prepare(), options).close()
        raise requests.ConnectionError("a probe sends nothing")

    def _send(self, request: requests.PreparedRequest, options: dict[str, Any]) -> requests.Response:
        traffic, network, url = self._traffic, self._traffic.network, str(request.url)
        proxy = network.proxy_for(url)
        try:
            answer = super().send(request, **{**options, "proxies": {"all": proxy} if proxy else {}})
        except requests.RequestException as error:
            traffic.failure = Failure(f"the connection failed: {network.explain(error, url)}")
            raise
        traffic.failure = proxy_refusal(network, url, answer.status_code, answer.headers)
        return answer

    def build_connection_pool_key_attributes(self, request: Any, verify: Any, cert: Any = None) -> Any:
        host, pool = super().build_connection_pool_key_attributes(request, verify, cert)
        if verify and host["scheme"] == "https":
            pool["ssl_context"] = self._traffic.network.tls_context()  # `requests` adds its own authorities
        return host, pool

    def proxy_manager_for(self, proxy: str, **options: Any) -> Any:
        if proxy.startswith("https"):
            options["proxy_ssl_context"] = self._traffic.network.tls_context()
        return super().proxy_manager_for(proxy, **options)


def _get_adapter(session: requests.Session, url: str, usual: Any = requests.Session.get_adapter) -> Any:
    adapter, traffic = usual(session, url), _current.get()
    return _Adapter(traffic) if traffic and type(adapter) is HTTPAdapter else adapter


def _create_default_context(*arguments: Any, usual: Any = ssl.create_default_context, **options: Any) -> Any:
    context, traffic = usual(*arguments, **options), _current.get()
    return traffic.network.add_trust(context) if traffic else context


def _sendmail(
    server: smtplib.SMTP, sender: str, to: Any, *arguments: Any, usual: Any = smtplib.SMTP.sendmail, **options: Any
) -> Any:
    traffic = _current.get() or Traffic(Network())
    try:
        return usual(server, sender, to, *arguments, **options)
    except smtplib.SMTPRecipientsRefused as error:
        address, (code, words) = next(iter(error.recipients.items()))
        traffic.failure = mail_refusal(code, words, address)
        raise
    except smtplib.SMTPResponseException as error:
        traffic.failure = mail_refusal(error.smtp_code, error.smtp_error, f"the mail from {sender} to {', '.join(to)}")
        raise
    except OSError:
        traffic.failure = Failure("the connection to the mail server was lost")
        raise


smtplib.SMTP.sendmail = _sendmail  # type: ignore[method-assign, assignment]
requests.Session.get_adapter = _get_adapter  # type: ignore[method-assign, assignment]
ssl.create_default_context = _create_default_context
