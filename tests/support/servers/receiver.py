"""A webhook receiver on loopback."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.support.servers.background import BackgroundServer

SECRET_PATH = "/hooks/webhook-secret-91c2"


class Receiver(BackgroundServer):
    def __init__(self, tls=None):
        self.requests = []  # every attempt: its webhook-id, its payload and the status it got
        self.raw = []  # their paths, headers and bodies
        self.status = 200
        self.headers = {}
        self.answering = threading.Event()
        self.answering.set()
        receiver = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                content = self.rfile.read(int(self.headers["content-length"]))
                body = json.loads(content)
                receiver.raw.append((self.path, dict(self.headers), content))
                if not receiver.answering.is_set():  # a request that hangs is never taken
                    receiver.answering.wait()
                    return
                receiver.requests.append((self.headers["webhook-id"], body, receiver.status))
                self.send_response(receiver.requests[-1][2])
                for name, value in receiver.headers.items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(b"ok")

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.port = self._server.server_port
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.port}{SECRET_PATH}"

    def __exit__(self, *exception):
        self.answering.set()
        super().__exit__(*exception)

    def messages(self):
        """Those accepted, in order. A repeat of a webhook-id is the same notification."""
        return list({identity: body for identity, body, status in self.requests if status == 200}.values())

    def heard(self):
        return [alert for body in self.messages() for alert in body["alerts"]]
