"""Finding what could be an id in a record that cannot be parsed, whose format and encoding are unknown.

An erased id is kept only as a hash, so it cannot be searched for. Whatever could be an id is hashed instead.
"""

import json
import re
from collections.abc import Iterator

# Western, Central European, Cyrillic, Greek, Turkish, Hebrew, Arabic, DOS, East Asian, and EBCDIC.
_CODE_PAGES = (
    *("cp1252", "cp1250", "iso8859-2", "cp1251", "koi8-r", "cp1253", "cp1254", "cp1255", "cp1256", "cp850", "cp866"),
    *("cp932", "euc-jp", "gb18030", "big5", "cp949", "cp037", "cp273", "cp500"),
)
_WIDE_ENCODINGS = {"utf-16-le": 2, "utf-16-be": 2, "utf-32-le": 4, "utf-32-be": 4}
_ESCAPE = re.compile(r'(?:\\u[0-9a-fA-F]{4})+|\\["\\/nrt]')
# Quotes and whatever is not text. An apostrophe within a word is no quote.
_END_OF_VALUE = re.compile(r"""["\x00-\x1f\ud800-\udfff\ufffd]|'(?!\w)|(?<!\w)'""")
_WORD_OR_MARK = re.compile(r"[\w.-]+|.")
_NOT_TEXT = re.compile(rb"[\x00-\x08\x0e-\x1f]")
_POINT_AT_END = re.compile(r"\.0*$")
_MOST_PARTS = 9  # of an id without quotes: five words, and the marks between them
_LONGEST_ID = 256
_LONGEST_PREFIXED_BYTES = 63  # a longer text has more than one byte for its length


def possible_ids(record: bytes) -> Iterator[str]:
    """Yield whatever in the record could be an id, in each encoding that the record could have."""
    texts = {record.decode(errors="replace")}
    if _NOT_TEXT.search(record) or not _is_utf8(record):
        texts.update(record.decode(encoding, "replace") for encoding in _CODE_PAGES)
        for encoding, width in _WIDE_ENCODINGS.items():  # a record may have been cut within a character
            texts.update(record[skipped:].decode(encoding, "replace") for skipped in range(width))
        yield from _prefixed_texts(record)
    yield from _words(texts | {_ESCAPE.sub(lambda escape: json.loads(f'"{escape[0]}"'), text) for text in texts})


def _words(texts: set[str]) -> Iterator[str]:
    """Yield each quoted value, and each short run of whole words. So `L12` is not found in `L123` or in `L12-A`."""
    for value in {value.strip() for text in texts for value in _END_OF_VALUE.split(text)}:
        yield value
        parts = _WORD_OR_MARK.findall(value)
        for first, part in enumerate(parts):
            if (bare := _POINT_AT_END.sub("", part)) != part:  # as a spreadsheet writes a whole number
                yield bare
            run = ""
            for following in parts[first : first + _MOST_PARTS]:
                if len(run := run + following) > _LONGEST_ID:
                    break
                yield run


def _prefixed_texts(record: bytes) -> Iterator[str]:
    """Yield each text that follows its length, as in Avro, which doubles the length, and in Protobuf."""
    for start, byte in enumerate(record, 1):
        for length in (byte // 2, byte):
            if length <= _LONGEST_PREFIXED_BYTES and start + length <= len(record):
                text = record[start : start + length].decode(errors="surrogateescape")
                if text.isprintable():
                    yield text


def _is_utf8(record: bytes) -> bool:
    return record.decode(errors="ignore").encode() == record
