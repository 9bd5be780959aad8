"""Putting a title in the past tense, once what it tells of is over."""

import re

_IRREGULAR = {"been": "were", "had": "had", "fallen": "fell", "risen": "rose", "kept": "kept", "left": "left"}
# A signal's own title has one verb in the present perfect. A plain headline may be in the present instead.
_PERFECT = re.compile(rf"(?<!\S)(has|have) ({'|'.join(_IRREGULAR)}|[a-z]+ed)(?!\S)")
_PRESENT = {"is": "was", "are": "were", "cannot": "could not"} | {
    verb: f"{verb}ed" for verb in ("count", "look", "match", "rank")
}
# After a preposition comes a user's name for something, such as a feature called `count`.
_WORD = re.compile(r"(?<!\S)(?<! (?:of|in|on) )\S+")
_SINCE = re.compile(r"since (\d+ \w+ \d+(?: \d\d:\d\d)?)(?:, and lately for [\d.]+%)?")


def in_the_past(title: str) -> str:
    """Turn "income has been zero since 3 May 2024" into "income was zero from 3 May 2024"."""
    title, changed = _PERFECT.subn(_simple_past, title, count=1)
    if not changed:
        title = _WORD.sub(lambda found: _PRESENT.get(found[0], found[0]), title)
    return _SINCE.sub(r"from \1", title)


def _simple_past(found: re.Match[str]) -> str:
    return "was" if found[0] == "has been" else _IRREGULAR.get(found[2], found[2])
