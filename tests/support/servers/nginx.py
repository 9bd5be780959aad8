"""A real nginx on loopback."""

import os
import shutil
import socket
import ssl
import subprocess
from contextlib import contextmanager

import httpx

from tests.support.requirements import unavailable
from tests.support.servers.alertmanager import free_port
from tests.support.servers.certificates import private_authority
from tests.support.waiting import PATIENCE_SECONDS, eventually

SETTINGS = """
daemon off; master_process off; pid nginx.pid; events {{}}
http {{
    access_log off;
    client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
    server {{ listen 127.0.0.1:{port}{tls}; {locations} }}
}}
"""
TLS = " ssl; ssl_certificate server.pem; ssl_certificate_key server.key"


@contextmanager
def nginx(folder, locations, port=None, tls=False):
    """Yields a client of a server with these `location` blocks. With `tls`, its authority is a private one."""
    if (program := shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin")) is None:
        unavailable("nginx is not installed: on Debian, install nginx-light")
    port, prefix = port or free_port(), folder / "nginx"
    prefix.mkdir(exist_ok=True)
    (prefix / "nginx.conf").write_text(SETTINGS.format(port=port, locations=locations, tls=TLS * tls))
    trusted = tls and ssl.create_default_context(cafile=private_authority(prefix)[0])
    url = f"{'https' if tls else 'http'}://127.0.0.1:{port}"

    def listening():
        assert process.poll() is None, "nginx did not start"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen([program, "-p", prefix, "-c", "nginx.conf", "-e", "stderr"]) as process:
        try:
            eventually(listening, "nginx")
            with httpx.Client(base_url=url, verify=trusted, trust_env=False, timeout=PATIENCE_SECONDS) as client:
                yield client
        finally:
            process.terminate()
