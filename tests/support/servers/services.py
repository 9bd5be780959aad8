"""Stand-ins on loopback for PagerDuty's, Opsgenie's and Logic Apps' APIs, with the limits that those document."""

import json
import re
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

from tests.support.servers.background import BackgroundServer


class Service(BackgroundServer):
    """Accepts any JSON, unless its text holds `unwelcome`."""

    def __init__(self):
        self.bodies, self.statuses, self.unwelcome = [], [], None
        self.open = {}  # the pages, by key
        service = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                text, target = self.rfile.read(int(self.headers["content-length"])).decode(), urlsplit(self.path)
                service.bodies.append(body := json.loads(text))
                refused = service.unwelcome and service.unwelcome in text
                service.statuses.append(400 if refused else service.take(target.path, parse_qs(target.query), body))
                self.send_response(service.statuses[-1])
                self.end_headers()
                self.wfile.write(b'{"ok": true, "requestId": "43a29c5c"}')

            do_PUT = do_POST

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def take(self, path, query, body):
        return 200


class PagerDuty(Service):
    def take(self, path, query, body):
        key = body.get("dedup_key", f"new-{len(self.bodies)}")
        if body["event_action"] == "resolve":
            self.open.pop(key, None)
        elif not 0 < len(body["payload"]["summary"].encode()) <= 1024 or len(key) > 255:
            return 400
        else:
            self.open[key] = body["payload"]["summary"]
        return 202


class Opsgenie(Service):
    """It answers 202 before it looks for the alert, so closing by a wrong id only leaves that open.

    It notifies of a new alert, of a raised priority and of an acknowledgement that is taken back, and of nothing else.
    """

    def __init__(self):
        super().__init__()
        self.acknowledged, self.notified = set(), []  # the aliases, and the priority of each notification

    def take(self, path, query, body):
        limits = {"message": 130, "alias": 512, "description": 15_000, "note": 25_000, "source": 100, "responders": 50}
        if any(len(body.get(name, "")) > most for name, most in limits.items()):
            return 422
        if path == "/" and body.get("message"):
            if (alias := body.get("alias", f"new-{len(self.bodies)}")) not in self.open:
                self.open[alias] = body | {"priority": "none"}
            self._prioritise(alias, min(body["priority"], self.open[alias]["priority"]))
        elif not (action := re.fullmatch(r"/([^/]+)/(close|priority|unacknowledge)", path)):
            return 422
        elif (alias := action[1]) in self.open and query.get("identifierType") == ["alias"]:
            if action[2] == "close":
                del self.open[alias]
            elif action[2] == "priority":
                self._prioritise(alias, body["priority"])
            elif alias in self.acknowledged:
                self.acknowledged.remove(alias)
                self.notified.append(self.open[alias]["priority"])
        return 202

    def _prioritise(self, alias, priority):
        if priority < self.open[alias]["priority"]:
            self.notified.append(priority)
        self.open[alias]["priority"] = priority


class LogicApp(Service):
    """The signature in its URL covers the trigger's name."""

    PATH = "/workflows/643e69f8/triggers/When_a_HTTP_request_is_received/paths/invoke"
    QUERY = "api-version=2016-10-01&sp=%2Ftriggers%2FWhen_a_HTTP_request_is_received%2Frun&sv=1.0&sig=Secret_8f-2"

    def take(self, path, query, body):
        return 404 if path != self.PATH else 202 if query == parse_qs(self.QUERY) else 401
