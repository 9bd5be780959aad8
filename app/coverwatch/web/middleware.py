"""The middleware that every request passes through."""

from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from coverwatch_storage.db.connection import time_limit

# Requests share a few threads, so slow queries must not keep them. A change is left to finish.
READ_SECONDS = 30.0
LARGEST_BODY_BYTES = 8 * 2**20
_HEADERS = {
    # No script or style but our own files, so that even text that escaped its quoting could run nothing.
    "content-security-policy": "default-src 'self'; img-src 'self' data:; object-src 'none'; base-uri 'none'; "
    "form-action 'self'; frame-ancestors 'none'",
    "x-content-type-options": "nosniff",
    "referrer-policy": "same-origin",
    "cache-control": "no-store",
}


class Guards:
    """Limits each request's body and the time that its queries may take, and adds security headers to the response."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        received = 0
        time_limit.set(READ_SECONDS if scope.get("method") == "GET" else 0)

        async def bounded() -> Message:
            nonlocal received
            message = await receive()
            if (received := received + len(message.get("body", b""))) > LARGEST_BODY_BYTES:
                raise HTTPException(413, f"the request is larger than {LARGEST_BODY_BYTES:,} bytes: send less at once")
            return message

        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        await self._app(scope, bounded, with_headers)
