"""A schema registry on loopback, with the few routes of Confluent's API that a consumer uses."""

import base64
import io
import json
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit

import fastavro

from tests.support.servers.background import BackgroundServer

USER, PASSWORD = "reader", "registry-secret-5d1e"


def avro(schema, row, named=None):
    buffer = io.BytesIO()
    fastavro.schemaless_writer(buffer, fastavro.parse_schema(schema, dict(named or {})), row)
    return buffer.getvalue()


class SchemaRegistry(BackgroundServer):
    def __init__(self, tls=None):
        self.answers, self.down = {"/schemas/types": ["AVRO", "JSON"]}, False
        self.in_contexts, self.deleted, self.refusals = {}, set(), {}
        # The headers that a request must have.
        self.wanted = {"authorization": "Basic " + base64.b64encode(f"{USER}:{PASSWORD}".encode()).decode()}
        registry = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                is_admitted = all(self.headers[name] == value for name, value in registry.wanted.items())
                status, answer = registry.answer(self.path)
                self.send_response(503 if registry.down else status if is_admitted else 401)
                self.end_headers()
                self.wfile.write(json.dumps({} if registry.down else answer).encode())

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        if tls is not None:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.settings = {
            "schema_registry_url": f"{'https' if tls else 'http'}://127.0.0.1:{self._server.server_port}",
            "schema_registry_username": USER,
            "schema_registry_password": PASSWORD,
        }

    def answer(self, url):
        """Only `subject` finds an id outside the default context, and only `deleted` finds a deleted version."""
        path, query = unquote(urlsplit(url).path), dict(parse_qsl(urlsplit(url).query))
        if status := self.refusals.get(query.get("subject")):
            return status, {"error_code": status * 100 + 1}
        if path in self.deleted and query.get("deleted") != "true":
            return 404, {"error_code": 40402}
        if found := self.in_contexts.get((path, query.get("subject"))) or self.answers.get(path):
            is_compiled = query.get("format") == "serialized"
            return 200, found | {"schema": found["serialized"]} if is_compiled and "serialized" in found else found
        return 404, {"error_code": 40403 if path.startswith("/schemas/") else 404}

    def register(self, schema, **more):
        """Returns the prefix of its messages, and the header that newer producers send instead."""
        number, guid = len(self.answers), uuid.uuid4()
        self.answers[f"/schemas/ids/{number}"] = self.answers[f"/schemas/guids/{guid}"] = {
            "schema": json.dumps(schema),
            **more,
        }
        return b"\0" + number.to_bytes(4), b"\1" + guid.bytes
