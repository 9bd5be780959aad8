"""Telling a file's format from its first bytes."""

import re
from typing import Literal

from coverwatch_streaming.files.rows import Unreadable

Format = Literal["gzip", "bz2", "xz", "zstd", "zip", "parquet", "arrow", "sas7bdat", "xport", "stata", "text"]
TextFormat = Literal["json_lines", "json", "delimited"]
SIGNATURE_BYTES = 512

_READ: dict[Format, bytes] = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "zip": rb"PK(\x03\x04|\x05\x06)",  # which a workbook is too
    "parquet": rb"PAR1[\x00-\x08\x15]",
    "arrow": rb"ARROW1\x00",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB(RARY|V8)",
    "stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
}
_EXPORT, _UNPACK = "export it as Parquet or CSV", "unpack it first"
_REFUSED = {
    rb"\xd0\xcf\x11\xe0": "an xls or password-protected workbook: save it as xlsx without a password",
    rb"Obj\x01": "an Avro container: export it as Parquet, CSV or JSON",
    rb"ORC[\x00-\x08\x0a-\x1f\x80-\xff]": f"an ORC file: {_EXPORT}",
    rb"PARE[\x00-\x08\x15]|PARE...\x00": "an encrypted Parquet file: export it without encryption",
    rb"FEA1|\xff\xff\xff\xff": f"an Arrow stream or an old Feather file: {_EXPORT}",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file: export it as sas7bdat, or with the XPORT engine",
    rb"\x00{12}\xc2\xea\x81\x63": "a SAS catalog, which holds no rows: give the sas7bdat file",
    rb"\$FL[23]": f"an SPSS file: {_EXPORT}",
    rb"RD[AX][23]\n|X\n\x00\x00\x00": f"an R data file: {_EXPORT}",
    rb"\x80[\x02-\x05]": f"a Python pickle: {_EXPORT}",
    rb"\x89HDF": f"an HDF5 file: {_EXPORT}",
    rb"SQLite format 3|.{8}DUCK[^,;|\t]\x00|.{4}Standard (Jet|ACE) DB": "a database: export the table as CSV",
    rb"%PDF": "a PDF: export the table as CSV or xlsx",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)[\s>]": "XML or HTML: export the table as CSV or xlsx",
    rb"7z\xbc\xaf": f"a 7z archive: {_UNPACK}",
    rb"Rar!\x1a": f"a RAR archive: {_UNPACK}",
    rb".{257}ustar( {2})?\x00": f"a tar archive: {_UNPACK}",
    rb"\x04\x22\x4d\x18|\xff\x06\x00\x00sNaPpY|\x1f\x9d": f"compressed with LZ4, Snappy or compress: {_UNPACK}",
}
_WHOLE_OBJECT = re.compile(r'\{\s*".*\}')
_JSON_START = re.compile(r'\[\s*[{\]\[]|\{\s*["}]')
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_BINARY_SAMPLE, _BINARY_SHARE = 2000, 0.05


def format_of(start: bytes) -> Format:
    """Return the format of a file that begins so. Raise Unreadable, with its name, for one that is not read."""
    for name, signature in _READ.items():
        if re.match(signature, start):
            return name
    for signature, what in _REFUSED.items():
        if re.match(signature, start, re.DOTALL):
            raise Unreadable(f"is {what}")
    return "text"


def text_format_of(start: str) -> TextFormat:
    """Return the format of a text that begins so. JSON Lines has a whole object in one of its first two lines."""
    start = start.strip()
    lines = [line.rstrip() for line in re.split(r"[\r\n]+", start, maxsplit=3)[:3]]
    if len(lines) > 1 and not lines[0].startswith("[") and any(map(_WHOLE_OBJECT.fullmatch, lines[:2])):
        return "json_lines"
    if _JSON_START.match(start):
        return "json"
    sample = start[:_BINARY_SAMPLE].replace("\x01", "")  # Hive's delimiter
    if _CONTROL.search(lines[0].replace("\x01", "")) and len(_CONTROL.findall(sample)) > _BINARY_SHARE * len(sample):
        raise Unreadable(f"is neither text nor in a format that is read: {_EXPORT}")
    return "delimited"
