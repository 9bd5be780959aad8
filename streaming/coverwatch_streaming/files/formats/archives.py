"""Opening compressed files and zip archives, down to the files that they hold."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from coverwatch_monitor.settings.input import FEEDS
from coverwatch_streaming.files.formats.detect import SIGNATURE_BYTES, Format, format_of
from coverwatch_streaming.files.rows import Unreadable, damage_reported
from coverwatch_streaming.files.scratch import scratch_file

_DECOMPRESSORS: dict[Format, Any] = {"gzip": gzip.open, "bz2": bz2.open, "xz": lzma.open}
_DEEPEST_PACKING = 3
# Text is streamed. Other formats need random access, so they are unpacked to a temporary file of bounded size.
_LARGEST_COPY_BYTES, _HIGHEST_PACKING = 2**30, 200
_NOT_DATA = re.compile(r"(.*/)?([._~][^/=]*(/.*)?|(readme|licen[cs]e)[^/]*|[^/]*\.(pdf|docx?|md|html?))", re.IGNORECASE)
_TABLE_LOG = re.compile(r"(^|/)(_delta_log|\.hoodie)/|\.metadata\.json$")
_OTHER_DOCUMENTS = {
    "xl/workbook.bin": "an xlsb workbook",
    "content.xml": "an OpenDocument file",
    "word/document.xml": "a Word document",
    "Index/Document.iwa": "a Numbers workbook",
}


@dataclass(frozen=True)
class Content:
    """An open file that is no archive. Its format is "zip" only if it is a workbook."""

    stream: io.BufferedReader
    format: Format
    member: str = ""  # its path inside a zip archive


def contents(raw: io.BufferedReader, size: int, feed: str) -> Iterator[Content]:
    """Yield the file itself, or else each file of data that it holds. Each is open until the next is asked for."""
    largest = max(_LARGEST_COPY_BYTES, _HIGHEST_PACKING * size)

    def opened(stream: io.BufferedReader, member: str, depth: int, *, on_disk: bool) -> Iterator[Content]:
        if depth > _DEEPEST_PACKING:
            raise Unreadable("holds archives within archives: unpack it first")
        found = format_of(stream.peek(SIGNATURE_BYTES)[:SIGNATURE_BYTES])
        if found in _DECOMPRESSORS:
            with io.BufferedReader(_DECOMPRESSORS[found](stream)) as inner:
                yield from opened(inner, member, depth + 1, on_disk=False)
        elif found == "zstd":
            import pyarrow as pa  # unlike zstandard, it notices a file that is cut short

            with _copied(pa.CompressedInputStream(stream, "zstd"), largest) as copy:
                yield from opened(copy, member, depth + 1, on_disk=True)
        elif found != "text" and not on_disk:
            with _copied(stream, largest) as copy:
                yield from opened(copy, member, depth, on_disk=True)
        elif found == "zip" and "xl/workbook.xml" not in (archive := _open_zip(stream)).namelist():
            for part in _data_members(archive, feed):
                with _open_member(archive, part) as inner:
                    yield from opened(inner, part.filename, depth + 1, on_disk=False)
        else:
            stream.seek(0)
            yield Content(stream, found, member)

    return opened(raw, "", 0, on_disk=True)


@contextmanager
def _copied(stream: Any, largest: int) -> Iterator[io.BufferedReader]:
    with scratch_file() as copy:
        while block := stream.read(2**20):
            if copy.tell() > largest:
                raise Unreadable(f"unpacks to more than the limit of {largest:,} bytes: unpack it first")
            try:
                copy.write(block)
            except OSError as error:
                raise Unreadable(f"cannot be unpacked ({error.strerror}): set TMPDIR to a folder with room") from None
        copy.seek(0)
        with open(copy.fileno(), "rb", closefd=False) as reader:
            yield reader


def _open_zip(stream: io.BufferedReader) -> zipfile.ZipFile:
    with damage_reported():
        return zipfile.ZipFile(stream)


def _open_member(archive: zipfile.ZipFile, part: zipfile.ZipInfo) -> io.BufferedReader:
    with damage_reported():
        try:
            member: Any = archive.open(part)
        except NotImplementedError:  # as Deflate64, which Windows uses for large files
            raise Unreadable("is a zip archive whose compression method is not read: unpack it first") from None
        return io.BufferedReader(member)


def _data_members(archive: zipfile.ZipFile, feed: str) -> list[zipfile.ZipInfo]:
    """Return an archive's files, without hidden ones and documents. Of files named for feeds, only this one's."""
    names = archive.namelist()
    for part_name, what in _OTHER_DOCUMENTS.items():
        if part_name in names:
            raise Unreadable(f"is {what}: save the table as xlsx or CSV")
    if any(map(_TABLE_LOG.search, names)):
        raise Unreadable("holds a Delta, Iceberg or Hudi table, whose files are not all current: unpack it first")
    parts = [part for part in archive.infolist() if part.file_size and not _NOT_DATA.fullmatch(part.filename)]
    if not parts:
        raise Unreadable("is a zip archive without a file of data: check that it is the right file")
    if any(part.flag_bits & 1 for part in parts):
        raise Unreadable("is a zip archive with a password: unpack it first")
    named = [{one for one in FEEDS if one in part.filename.lower()} for part in parts]
    if all(named) and any(feed in feeds for feeds in named):
        parts = [part for part, feeds in zip(parts, named, strict=True) if feed in feeds]
    return sorted(parts, key=lambda part: part.filename)
