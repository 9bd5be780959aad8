"""Answering a request with a report's HTML or its workbook."""

from typing import Literal
from urllib.parse import quote

from fastapi import Response

_XLSX = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'"
_LONGEST_NAME = 150


def report_response(content: bytes, name: str, kind: Literal["html", "xlsx"]) -> Response:
    if kind == "xlsx":
        return Response(content, media_type=_XLSX, headers=saved_as(name, kind))
    return Response(content, media_type="text/html", headers={"content-security-policy": _POLICY})


def saved_as(name: str, suffix: str) -> dict[str, str]:
    """Return the header that has a browser save a file under a name, which may hold users' text."""
    safe = "".join(char if char.isalnum() or char in "-_=" else "-" for char in name)[:_LONGEST_NAME]
    encoded = quote(f"{safe}.{suffix}", safe="=")
    given = f'filename="{encoded}"' if safe.isascii() else f"filename*=UTF-8''{encoded.replace('=', '%3D')}"
    return {"content-disposition": f"attachment; {given}"}
