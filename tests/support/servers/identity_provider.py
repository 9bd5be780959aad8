"""An OpenID Connect provider on loopback, at which one person is always signed in."""

import base64
import json
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlencode, urlsplit

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from tests.support.servers.background import BackgroundServer


def _encoded(raw):
    return base64.urlsafe_b64encode(raw).decode().rstrip("=")


class IdentityProvider(BackgroundServer):
    """Like Dex and Okta, it names the groups only if the scope `groups` was asked for."""

    def __init__(self, email, groups):
        self._key, self._asked = rsa.generate_private_key(65537, 2048), {}
        self.email, self.groups, provider = email, groups, self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                address = urlsplit(self.path)
                if address.path != "/authorize":
                    return self.reply(provider._keys() if address.path == "/keys" else provider._discovery())
                asked = provider._asked = dict(parse_qsl(address.query))
                back = f"{asked['redirect_uri']}?{urlencode({'code': 'code', 'state': asked['state']})}"
                self.reply({}, 302, location=back)

            def do_POST(self):
                self.rfile.read(int(self.headers["content-length"]))
                self.reply({"access_token": "opaque", "token_type": "Bearer", "id_token": provider._id_token()})

            def reply(self, body, status=200, **headers):
                self.send_response(status)
                for name, value in (headers | {"content-type": "application/json"}).items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(json.dumps(body).encode())

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def _discovery(self):
        paths = {"issuer": "", "authorization_endpoint": "/authorize", "token_endpoint": "/token", "jwks_uri": "/keys"}
        return {name: self.url + path for name, path in paths.items()}

    def _keys(self):
        modulus = self._key.public_key().public_numbers().n.to_bytes(256)
        return {"keys": [{"kty": "RSA", "alg": "RS256", "n": _encoded(modulus), "e": "AQAB"}]}

    def _id_token(self):
        claims = {"iss": self.url, "aud": self._asked["client_id"], "exp": int(time.time()) + 600}
        claims |= {"sub": "00u8f3k2", "email": self.email, "nonce": self._asked.get("nonce")}
        if "groups" in self._asked["scope"].split():
            claims["groups"] = self.groups
        signed = ".".join(_encoded(json.dumps(part).encode()) for part in ({"alg": "RS256"}, claims))
        return f"{signed}.{_encoded(self._key.sign(signed.encode(), padding.PKCS1v15(), hashes.SHA256()))}"
