"""Sending to email, Slack, Teams, PagerDuty and the other services that Apprise supports."""

import logging
import re
import smtplib
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any
from urllib.parse import unquote

import apprise
from apprise import NotifyType, OverflowMode
from apprise.plugins.email import NotifyEmail
from apprise.plugins.email.smtp import AppriseSMTPController

from coverwatch_monitor.errors import without_message
from coverwatch_streaming.delivery.apprise_urls import ASSET, recipients_in, service_of
from coverwatch_streaming.delivery.channels.apprise_text import markup_of, written_for
from coverwatch_streaming.delivery.channels.apprise_transport import Traffic, routed
from coverwatch_streaming.delivery.channels.errors import NEEDLESS, Failure, mail_refusal
from coverwatch_streaming.delivery.channels.pagers import PRIORITIES, Pager, pager_of
from coverwatch_streaming.delivery.messages import OutgoingMessage
from coverwatch_streaming.network import Network

log = logging.getLogger(__name__)

_KINDS = {"info": NotifyType.INFO, "warning": NotifyType.WARNING, "critical": NotifyType.FAILURE}


def send_to_service(
    network: Network, url: str, message: OutgoingMessage, pages: Callable[[], list[str]]
) -> Failure | None:
    """Send a message through Apprise. `pages` gives the keys of the pages that it concerns, if it goes to a pager."""
    failures, chosen = [], message.notification.recipient
    for recipient in [chosen] if chosen else recipients_in(url):
        if (service := service_of(url, recipient)) is None:
            return Failure("Apprise no longer accepts the URL: add the subscription again")
        pager = pager_of(service)
        failure = (
            _page(network, service, url, message, pager, pages) if pager else _send(network, service, url, message)
        )
        if failure is NEEDLESS:
            return failure
        if failure:
            whom = f" for {recipient}" if recipient and not isinstance(service, NotifyEmail) else ""
            failures.append(replace(failure, reason=f"{service.service_name} did not take it{whom}: {failure.reason}"))
    return _joined(failures)


def can_probe_service(url: str) -> bool:
    """Return whether the service can be reached without sending: it takes email, or only HTTP."""
    service = service_of(url)
    return isinstance(service, NotifyEmail) or _speaks_only_http(service)


def probe_service(network: Network, url: str) -> Failure | None:
    """Reach the service as a message would, but send none. A mail server is also asked about each address."""
    service = service_of(url)
    with routed(Traffic(network, probing=True)) as traffic:
        if not isinstance(service, NotifyEmail):
            if pager := pager_of(service):
                pager.aim(service, "probe")
            service.request_rate_per_sec = 0
            service.notify("A test from Coverwatch", notify_type=NotifyType.WARNING)
            return traffic.failure if traffic.requests else Failure("Apprise would send nothing for this URL")
        return _probe_mail(network, service, recipients_in(url))


def _probe_mail(network: Network, mail: Any, addresses: Sequence[str]) -> Failure | None:
    """Log in to the mail server, and ask whether it would take a mail for each address. It may put that off."""
    server = mail.smtp_host, mail.port, mail.secure_mode, mail.user, mail.password, mail.verify_certificate
    try:
        with AppriseSMTPController(*server) as controller:
            smtp: Any = controller._socket
            smtp.ehlo_or_helo_if_needed()
            answers = {f"the sender {mail.from_addr[1]}": smtp.mail(mail.from_addr[1])}
            if all(code < 400 for code, _ in answers.values()):
                answers = {address: smtp.rcpt(address) for address in addresses if address and address.isascii()}
    except smtplib.SMTPAuthenticationError:
        return Failure("the mail server refused the login")
    except (OSError, RuntimeError) as error:
        direct = Network(ca_file=network.ca_file, no_proxy=("*",))
        return Failure(f"could not connect to the mail server: {direct.explain(error, '')}")
    return _joined([mail_refusal(code, words, what) for what, (code, words) in answers.items() if code >= 500])


def _joined(failures: list[Failure]) -> Failure | None:
    reasons = "; ".join(dict.fromkeys(failure.reason for failure in failures))
    return replace(failures[0], reason=reasons) if failures else None


def _speaks_only_http(service: Any) -> bool:
    modules = [sys.modules[kind.__module__] for kind in type(service).__mro__]
    return any(hasattr(module, "requests") for module in modules) and "nostr" not in modules[0].__name__


def _page(
    network: Network, service: Any, url: str, message: OutgoingMessage, pager: Pager, pages: Callable[[], list[str]]
) -> Failure | None:
    """Open, regrade or close the one page of an incident, which needs no follow-ups."""
    keys = pages() if message.notification.incident or message.event == "resolved" else []
    if message.event in ("opened", "escalated", "test"):
        keys = keys or [message.id]
    if not keys or not (message.event in pager.events or message.is_downgrade):
        return NEEDLESS
    if pager.alert_api and message.subject and "priority=" not in url:
        service.priority = PRIORITIES[message.subject["severity"]]
    for page in keys:
        pager.aim(service, page)
        actions: dict[str, dict[str, str]] = {}
        if message.event == "resolved" and pager.alert_api:
            actions["close"] = {"note": written_for(service, message)[1]}
        elif failure := _send(network, service, url, message):
            return failure
        elif pager.can_amend and page != message.id and message.event != "reminder":
            # A second alert with the alias can only raise the priority, and else notifies nobody.
            actions["priority"] = {"priority": f"P{service.priority}"}
            if message.event == "escalated":
                actions["unacknowledge"] = {"note": message.title}
        with routed(Traffic(network)) as traffic:
            if not all(pager.act(service, page, action, **fields) for action, fields in actions.items()):
                return traffic.failure or Failure("no reason given")
    return None


def _send(network: Network, service: Any, url: str, message: OutgoingMessage) -> Failure | None:
    subject = message.subject
    if message.event == "resolved" or subject is None:
        kind = NotifyType.SUCCESS if subject else NotifyType.INFO
    else:
        kind = _KINDS[subject["severity"]]
    if cut := "overflow=" not in url:
        service.overflow_mode = OverflowMode.TRUNCATE  # in case the service's own escaping lengthens it
    title, text = written_for(service, message, cut=cut)
    sender = apprise.Apprise(asset=ASSET)
    sender.add(service)
    service.notify = partial(_with_bugs_logged, service.notify)
    with routed(Traffic(network)) as traffic:
        result = sender.notify(
            text, title, kind, markup_of(service), interpret_escapes=False, log_level=logging.WARNING
        )
    if result and (traffic.requests or not _speaks_only_http(service)):
        return None
    if result:
        return Failure("Apprise sent nothing for this URL", patience_seconds=0)
    # Of a mail server that cannot be used, Apprise says only that there was a connection error.
    is_mail = isinstance(service, NotifyEmail)
    with routed(Traffic(network)):
        if failure := traffic.failure or (_probe_mail(network, service, ()) if is_mail else None):
            return failure
    logged = " ".join(str(entry.message) for entry in result.logs())
    failure = Failure(_without_secrets(logged, url)[:300] or "no reason given")
    # If the service has answered, it is this message that it has refused.
    return replace(failure, patience_seconds=0) if traffic.requests else failure


def _with_bugs_logged(notify: Callable[..., bool], *arguments: Any, **options: Any) -> bool:
    """Call a plugin's `notify`, and log where it raises. Apprise would keep that to itself."""
    try:
        return notify(*arguments, **options)
    except Exception as error:
        log.error("Apprise raised %s", without_message(error))
        raise


def _without_secrets(text: str, url: str) -> str:
    pieces = {piece for form in (url, unquote(url)) for piece in re.split(r"[/:@?&=,#]", form.partition("://")[2])}
    for piece in sorted(pieces, key=len, reverse=True):
        text = text.replace(piece, "***") if len(piece) > 3 else text
    return text
