"""A real Prometheus Alertmanager on loopback."""

import shutil
import socket
import subprocess
from contextlib import contextmanager, suppress

import httpx

from tests.support.requirements import unavailable
from tests.support.waiting import eventually

SETTINGS = "global: {resolve_timeout: 1s}\nroute: {receiver: nobody}\nreceivers: [{name: nobody}]\n"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextmanager
def alertmanager(folder, port, settings=SETTINGS):
    """Yields a function that gives its active alerts."""
    if (program := shutil.which("prometheus-alertmanager") or shutil.which("alertmanager")) is None:
        unavailable("Alertmanager is not installed: on Debian, install prometheus-alertmanager")
    (folder / "alertmanager.yml").write_text(settings)
    options = [f"--config.file={folder}/alertmanager.yml", f"--storage.path={folder}/alertmanager"]
    options += [f"--web.listen-address=127.0.0.1:{port}", "--cluster.listen-address="]

    def active():
        with suppress(httpx.TransportError):
            return httpx.get(f"http://127.0.0.1:{port}/api/v2/alerts", trust_env=False, verify=False).json()

    with subprocess.Popen([program, *options], stderr=subprocess.DEVNULL) as process:
        try:
            eventually(lambda: active() is not None, "Alertmanager")
            yield active
        finally:
            process.terminate()
