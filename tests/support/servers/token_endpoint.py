"""An OAuth token endpoint on loopback, for the client credentials grant. Its tokens are unsigned JWTs."""

import base64
import json
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote_plus

from tests.support.servers.background import BackgroundServer

CLIENT, SECRET = "monitor", "oauth secret+:%7c1"


def _part(value):
    return base64.urlsafe_b64encode(json.dumps(value).encode()).decode().rstrip("=")


class TokenEndpoint(BackgroundServer):
    def __init__(self, lifetime=600, secret_in_form=False, tls=None):
        self.issued, self.down = [], False
        endpoint = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                form = dict(parse_qsl(self.rfile.read(int(self.headers["content-length"])).decode()))
                basic = base64.b64decode(self.headers.get("authorization", "").removeprefix("Basic ")).decode()
                login = [form.get("client_id"), form.get("client_secret")]
                if endpoint.down or self.path != "/token":
                    return self.reply(503 if endpoint.down else 404, {})
                if (login if secret_in_form else list(map(unquote_plus, basic.split(":")))) != [CLIENT, SECRET]:
                    return self.reply(401, {"error": "invalid_client", "error_description": f"{basic} {form}"})
                if form["grant_type"] != "client_credentials":
                    return self.reply(400, {"error": "unsupported_grant_type"})
                now = time.time()
                claims = {"sub": CLIENT, "iat": now - 1, "exp": now + lifetime, "scope": form.get("scope", "none")}
                endpoint.issued.append(f"{_part({'alg': 'none'})}.{_part(claims)}.")
                # Some servers give the lifetime as text.
                self.reply(200, {"access_token": endpoint.issued[-1], "expires_in": str(lifetime)})

            def reply(self, status, body):
                self.send_response(status)
                self.end_headers()
                self.wfile.write(json.dumps(body).encode())

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.port = self._server.server_port
        if tls is not None:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.settings = {
            "sasl_mechanism": "OAUTHBEARER",
            "oauth_token_url": f"{'https' if tls else 'http'}://127.0.0.1:{self.port}/token",
            "oauth_client_id": CLIENT,
            "oauth_client_secret": SECRET,
            "oauth_scope": "kafka",
        }
