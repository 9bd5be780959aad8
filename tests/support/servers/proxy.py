"""A forward proxy on loopback. It knows only the hosts that it is given, each as a port on loopback."""

import base64
import select
import socket
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

from tests.support.servers.background import BackgroundServer

PASSWORD = "proxy-secret-77ab"


class Proxy(BackgroundServer):
    def __init__(self, ports):
        self.asked = []  # the host of each request
        proxy = self

        class Handler(BaseHTTPRequestHandler):
            rbufsize = 0  # the body is relayed from the socket

            def relay(self):
                target = urlsplit(f"//{self.path}" if self.command == "CONNECT" else self.path)
                proxy.asked.append(target.hostname)
                if (
                    self.headers["proxy-authorization"]
                    != "Basic " + base64.b64encode(f"u:{PASSWORD}".encode()).decode()
                ):
                    return self.send_error(407)
                if target.hostname not in ports:
                    return self.send_error(502)
                with socket.create_connection(("127.0.0.1", ports[target.hostname])) as server, suppress(OSError):
                    if self.command == "CONNECT":
                        self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
                    else:
                        headers = "".join(f"{name}: {value}\r\n" for name, value in self.headers.items())
                        server.sendall(f"{self.command} {target.path} HTTP/1.0\r\n{headers}\r\n".encode())
                    other = {server: self.connection, self.connection: server}
                    while data := (ready := select.select(list(other), [], [])[0][0]).recv(65_536):
                        other[ready].sendall(data)

            do_CONNECT = do_GET = do_HEAD = do_POST = relay

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://u:{PASSWORD}@127.0.0.1:{self._server.server_port}"
