"""Sending to email, Slack, Teams, PagerDuty and the other services that Apprise supports."""

import logging
import re
import smtplib
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any
from urllib.parse import unquote

import apprise
from apprise import NotifyFormat, NotifyType
from apprise.plugins.email import NotifyEmail
from apprise.plugins.email.smtp import AppriseSMTPController

from coverwatch_streaming.delivery.apprise_urls import ASSET, service_of
from coverwatch_streaming.delivery.channels.apprise_transport import Traffic, routed
from coverwatch_streaming.delivery.channels.errors import Failure
from coverwatch_streaming.delivery.messages import OutgoingMessage
from coverwatch_streaming.network import Network

# Characters that start a mention, a tag or a link in chat services. A zero-width space after one keeps it as text.
_LIVE = re.compile(r"([@<]|\](?=\())")


def send_to_service(
    network: Network, url: str, message: OutgoingMessage, pages: Callable[[], list[str]]
) -> Failure | None:
    """Send a message through Apprise. `pages` gives the keys of the PagerDuty pages that it concerns."""
    service = service_of(url)
    if service is None:
        return Failure("Apprise no longer accepts the URL: add the subscription again")
    if str(service.service_name).replace(" ", "").lower() != "pagerduty":
        return _send(network, service, url, message)
    # One page for each incident. It needs no follow-ups, and PagerDuty does the reminding.
    if message.event not in ("opened", "escalated", "resolved", "test"):
        return None
    service.action = "resolve" if message.event == "resolved" else "trigger"
    for page in pages() if message.notification.incident or message.event == "resolved" else [message.id]:
        service.dedup = page
        if failure := _send(network, service, url, message):
            return failure
    return None


def can_probe_service(url: str) -> bool:
    """Return whether the service can be reached without sending: it takes email, or only HTTP."""
    service = service_of(url)
    return isinstance(service, NotifyEmail) or _speaks_only_http(service)


def probe_service(network: Network, url: str) -> Failure | None:
    """Reach the service as a message would, but send none. A mail server is also logged in to."""
    service = service_of(url)
    with routed(Traffic(network, probing=True)) as traffic:
        if not isinstance(service, NotifyEmail):
            service.request_rate_per_sec = 0
            service.notify("A test from Coverwatch", notify_type=NotifyType.WARNING)
            return traffic.failure
        server: Any = service.smtp_host, service.port, service.secure_mode, service.user, service.password
        try:
            with AppriseSMTPController(*server, verify_certificate=service.verify_certificate):
                return None
        except smtplib.SMTPAuthenticationError:
            return Failure("the mail server refused the login")
        except (OSError, RuntimeError) as error:
            return Failure(f"could not connect to the mail server: {Network(no_proxy=('*',)).explain(error, '')}")


def _speaks_only_http(service: Any) -> bool:
    modules = [sys.modules[kind.__module__] for kind in type(service).__mro__]
    return any(hasattr(module, "requests") for module in modules) and "nostr" not in modules[0].__name__


def _send(network: Network, service: Any, url: str, message: OutgoingMessage) -> Failure | None:
    subject = message.subject
    if message.event == "resolved" or subject is None:
        kind = NotifyType.SUCCESS if subject else NotifyType.INFO
    else:
        kind = NotifyType.FAILURE if subject["severity"] == "critical" else NotifyType.WARNING
    title, text = message.title, message.text
    if not url.startswith("mailto"):
        title, text = (_LIVE.sub("\\1\u200b", part) for part in (title, text))
    sender = apprise.Apprise(asset=ASSET)
    sender.add(service)
    with routed(Traffic(network)) as traffic:
        result = sender.notify(text, title, kind, NotifyFormat.TEXT, interpret_escapes=False, log_level=logging.WARNING)
    if result:
        return None
    # Of a mail server that cannot be used, Apprise says only that there was a connection error.
    if failure := probe_service(network, url) if isinstance(service, NotifyEmail) else traffic.failure:
        return replace(failure, reason=f"{service.service_name} did not take it: {failure.reason}")
    logged = " ".join(str(entry.message) for entry in result.logs())
    return Failure(
        f"{service.service_name} did not take it: {_without_secrets(logged, url)[:300] or 'no reason given'}"
    )


def _without_secrets(text: str, url: str) -> str:
    pieces = {piece for form in (url, unquote(url)) for piece in re.split(r"[/:@?&=,#]", form.partition("://")[2])}
    for piece in sorted(pieces, key=len, reverse=True):
        text = text.replace(piece, "***") if len(piece) > 3 else text
    return text
