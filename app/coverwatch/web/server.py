"""Serving HTTP from a thread of the daemon."""

import logging
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import uvicorn
from fastapi import FastAPI

from coverwatch.config import HttpSettings

log = logging.getLogger(__name__)


@contextmanager
def serving(app: FastAPI, settings: HttpSettings) -> Iterator[None]:
    """A port that is taken, as by another worker on the same machine, does not stop the monitoring."""
    host, port = settings.address
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        log.error("not serving HTTP: cannot listen on %s (%s); change http.listen", settings.listen, error.strerror)
        yield
        return
    server = uvicorn.Server(
        uvicorn.Config(app, log_config=None, access_log=False, lifespan="off", timeout_graceful_shutdown=2)
    )
    thread = threading.Thread(target=server.run, args=[[listener]], name="http", daemon=True)
    thread.start()
    log.info("serving HTTP on %s:%d", host, listener.getsockname()[1])
    try:
        yield
    finally:
        server.should_exit = True
        thread.join()
        listener.close()
