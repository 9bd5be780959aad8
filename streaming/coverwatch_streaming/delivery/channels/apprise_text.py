"""Fitting a message to an Apprise service: to its markup, and to its limits, which Apprise knows but does not apply."""

import re
from bisect import bisect_right
from collections.abc import Callable
from functools import partial
from typing import Any
from urllib.parse import quote

from apprise import NotifyFormat
from apprise.conversion import convert_between
from apprise.plugins.email import NotifyEmail

from coverwatch_streaming.delivery.messages import OutgoingMessage

# Characters that start a mention, a tag or a link in chat services. A zero-width space after one keeps it as text.
_LIVE = re.compile(r"([@<]|\](?=\())")
# What Apprise puts around a title that it joins to the text.
_MARKUP_BYTES = 16


def markup_of(service: Any) -> NotifyFormat:
    """Return plain text, unless the service takes only Markdown or HTML."""
    return NotifyFormat(service.resolve_format(NotifyFormat.TEXT))


def written_for(service: Any, message: OutgoingMessage, *, cut: bool = True) -> tuple[str, str]:
    """Return the title and the text in the service's markup. Cutting leaves the link at the end whole."""
    title, text = message.title, message.text.removesuffix(message.link).rstrip()
    if not isinstance(service, NotifyEmail):
        title, text = (_LIVE.sub("\\1\u200b", part) for part in (title, text))
    escape = partial(convert_between, NotifyFormat.TEXT, markup_of(service))
    escape_title = escape if service.title_maxlen <= 0 else str
    if markup_of(service) == NotifyFormat.MARKDOWN:  # an escaped URL is no link
        ending = f"\n\n[Open in Coverwatch]({quote(message.link, safe=':/?#[]@&=%')})"
    else:
        ending = escape(f"\n\n{message.link}")
    room = service.body_maxlen
    if not cut or room <= 0:
        return escape_title(title), (escape(text) + ending).lstrip()
    if service.title_maxlen > 0:
        title = _within(title, service.title_maxlen, str)
    if service.title_maxlen <= 0 or service.overflow_amalgamate_title:  # the title counts as part of the text
        beside_link = room - _size(ending) - _MARKUP_BYTES
        title = _within(title, beside_link if beside_link > room // 4 else room - _MARKUP_BYTES, escape_title)
        room -= _size(title) + _MARKUP_BYTES
    if _size(ending.lstrip()) > room:
        return title, _within(text or message.link, max(room, 4), escape)
    return title, (_within(text, room - _size(ending), escape) + ending).lstrip()


def _within(text: str, most_bytes: int, escape: Callable[[str], str]) -> str:
    """Return text escaped, and cut to a number of bytes, since services differ in what they count as a character."""
    if _size(escape(text)) <= most_bytes:
        return escape(text)
    fitting = bisect_right(range(len(text)), most_bytes, key=lambda length: _size(escape(f"{text[:length]}...")))
    return escape(f"{text[: fitting - 1]}...") if fitting > 1 else ""


def _size(text: str) -> int:
    return len(text.encode())
