"""Printing a file in Firefox, and reading a PDF's pages."""

import base64
import json
import shutil
import socket
import subprocess

from tests.support.requirements import unavailable
from tests.support.waiting import eventually

# Offline, and with a port for its remote control that the system chooses.
_PREFERENCES = {"marionette.port": 0, "network.proxy.type": 1, "network.proxy.socks": "127.0.0.1"}
_PREFERENCES |= {"network.proxy.socks_port": 9, "network.proxy.failover_direct": False, "network.dns.disabled": True}


def firefox_pdf(address, folder):
    """Return a page as Firefox prints it on A4. Playwright cannot drive a stock Firefox, so this speaks Marionette."""
    if (program := shutil.which("firefox-esr") or shutil.which("firefox")) is None:
        unavailable("Firefox is not installed")
    (profile := folder / "firefox").mkdir()
    lines = (f"user_pref({json.dumps(name)}, {json.dumps(value)});" for name, value in _PREFERENCES.items())
    (profile / "user.js").write_text("\n".join(lines))
    command, port_file = [program, "--headless", "--marionette", "--profile", profile], profile / "MarionetteActivePort"
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, env={"HOME": profile}
    ) as process:
        try:
            port = eventually(lambda: port_file.exists() and port_file.read_text(), "Firefox to start")
            with socket.create_connection(("127.0.0.1", int(port)), 120) as link, link.makefile("rwb") as stream:
                _receive(stream)
                _ask(stream, "NewSession", {})
                _ask(stream, "Navigate", {"url": address})
                printed = _ask(stream, "Print", {"page": {"width": 21, "height": 29.7}, "background": True})
        finally:
            process.terminate()
    return base64.b64decode(printed["value"])


def pages_of(pdf):
    """Return each page's text, with its spaces evened out."""
    if shutil.which("pdftotext") is None:
        unavailable("pdftotext is not installed")
    text = subprocess.run(["pdftotext", "-", "-"], input=pdf, capture_output=True, check=True).stdout.decode()
    return [" ".join(page.split()) for page in text.split("\f")[:-1]]


def _ask(stream, command, parameters):
    message = json.dumps([0, 1, f"WebDriver:{command}", parameters]).encode()
    stream.write(b"%d:%s" % (len(message), message))
    stream.flush()
    *_, error, result = _receive(stream)
    assert error is None, error
    return result


def _receive(stream):
    length = b"".join(iter(lambda: stream.read(1) or b":", b":"))
    return json.loads(stream.read(int(length)))
