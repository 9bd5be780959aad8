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
from apprise import NotifyFormat, NotifyType, OverflowMode
from apprise.plugins.email import NotifyEmail
from apprise.plugins.email.smtp import AppriseSMTPController

from coverwatch_streaming.delivery.apprise_urls import ASSET, service_of
from coverwatch_streaming.delivery.channels.apprise_transport import Traffic, routed
from coverwatch_streaming.delivery.channels.errors import NEEDLESS, Failure
from coverwatch_streaming.delivery.channels.pagers import pager_of
from coverwatch_streaming.delivery.messages import OutgoingMessage
from coverwatch_streaming.network import Network

# Characters that start a mention, a tag or a link in chat services. A zero-width space after one keeps it as text.
_LIVE = re.compile(r"([@<]|\](?=\())")
# What Apprise puts around a title that it joins to the text.
_MARKUP_BYTES = 16
_KINDS = {"info": NotifyType.INFO, "warning": NotifyType.WARNING, "critical": NotifyType.FAILURE}


def send_to_service(
    network: Network, url: str, message: OutgoingMessage, pages: Callable[[], list[str]]
) -> Failure | None:
    """Send a message through Apprise. `pages` gives the keys of the pages that it concerns, if it goes to a pager."""
    service = service_of(url)
    if service is None:
        return Failure("Apprise no longer accepts the URL: add the subscription again")
    if (pager := pager_of(service)) is None:
        return _send(network, service, url, message)
    # One page for each incident, which needs no follow-ups.
    keys = pages() if message.notification.incident or message.event == "resolved" else []
    if message.event in ("opened", "escalated", "test"):
        keys = keys or [message.id]
    if message.event not in pager.events or not keys:
        return NEEDLESS
    for page in keys:
        pager.aim(service, page)
        if message.event == "resolved" and pager.alert_api:
            with routed(Traffic(network)) as traffic:
                closed = pager.close(service, page, _fitted(service, message.title, message.text, message.link)[1])
            failure = None if closed else _blamed(service, traffic.failure or Failure("no reason given"))
        else:
            failure = _send(network, service, url, message)
        if failure:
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
            if pager := pager_of(service):
                pager.aim(service, "probe")
            service.request_rate_per_sec = 0
            service.notify("A test from Coverwatch", notify_type=NotifyType.WARNING)
            return traffic.failure if traffic.requests else Failure("Apprise would send nothing for this URL")
        mail: Any = service
        server = mail.smtp_host, mail.port, mail.secure_mode, mail.user, mail.password, mail.verify_certificate
        try:
            with AppriseSMTPController(*server):
                return None
        except smtplib.SMTPAuthenticationError:
            return Failure("the mail server refused the login")
        except (OSError, RuntimeError) as error:
            direct = Network(ca_file=network.ca_file, no_proxy=("*",))
            return Failure(f"could not connect to the mail server: {direct.explain(error, '')}")


def _speaks_only_http(service: Any) -> bool:
    modules = [sys.modules[kind.__module__] for kind in type(service).__mro__]
    return any(hasattr(module, "requests") for module in modules) and "nostr" not in modules[0].__name__


def _send(network: Network, service: Any, url: str, message: OutgoingMessage) -> Failure | None:
    subject = message.subject
    if message.event == "resolved" or subject is None:
        kind = NotifyType.SUCCESS if subject else NotifyType.INFO
    else:
        kind = _KINDS[subject["severity"]]
    title, text = message.title, message.text
    if not url.startswith("mailto"):
        title, text = (_LIVE.sub("\\1\u200b", part) for part in (title, text))
    if "overflow=" not in url:
        title, text = _fitted(service, title, text, message.link)
        service.overflow_mode = OverflowMode.TRUNCATE  # in case escaping lengthens it
    sender = apprise.Apprise(asset=ASSET)
    sender.add(service)
    with routed(Traffic(network)) as traffic:
        result = sender.notify(text, title, kind, NotifyFormat.TEXT, interpret_escapes=False, log_level=logging.WARNING)
    if result and (traffic.requests or not _speaks_only_http(service)):
        return None
    if result:
        return _blamed(service, Failure("Apprise sent nothing for this URL", patience_seconds=0))
    # Of a mail server that cannot be used, Apprise says only that there was a connection error.
    is_mail = isinstance(service, NotifyEmail)
    if failure := probe_service(network, url) if is_mail else traffic.failure:
        return _blamed(service, failure)
    logged = " ".join(str(entry.message) for entry in result.logs())
    failure = Failure(_without_secrets(logged, url)[:300] or "no reason given")
    # If the server can be reached, it is this message that it has refused.
    return _blamed(service, replace(failure, patience_seconds=0) if is_mail or traffic.requests else failure)


def _blamed(service: Any, failure: Failure) -> Failure:
    return replace(failure, reason=f"{service.service_name} did not take it: {failure.reason}")


def _fitted(service: Any, title: str, text: str, link: str) -> tuple[str, str]:
    """Cut a title and a text that ends in a link to the service's limits, which Apprise knows but does not apply."""
    room, ending = service.body_maxlen, f"\n\n{link}"
    if room <= 0:
        return title, text
    if service.title_maxlen > 0:
        title = _within(title, service.title_maxlen)
    if service.title_maxlen <= 0 or service.overflow_amalgamate_title:  # the title counts as part of the text
        beside_link = room - _size(ending) - _MARKUP_BYTES
        title = _within(title, beside_link if beside_link > room // 4 else room - _MARKUP_BYTES)
        room -= _size(title) + _MARKUP_BYTES
    if _size(text) <= room or _size(ending) > room + 2:
        return title, _within(text, max(room, 4))
    return title, (_within(text.removesuffix(link).rstrip(), room - _size(ending)) + ending).lstrip()


def _within(text: str, most_bytes: int) -> str:
    """Cut text to a number of bytes, since services differ in what they count as a character."""
    if _size(text) <= most_bytes:
        return text
    return text.encode()[: most_bytes - 3].decode(errors="ignore") + "..." if most_bytes > 3 else ""


def _size(text: str) -> int:
    return len(text.encode())


def _without_secrets(text: str, url: str) -> str:
    pieces = {piece for form in (url, unquote(url)) for piece in re.split(r"[/:@?&=,#]", form.partition("://")[2])}
    for piece in sorted(pieces, key=len, reverse=True):
        text = text.replace(piece, "***") if len(piece) > 3 else text
    return text
