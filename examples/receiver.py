"""A webhook receiver that prints each notification. Usage: python receiver.py PORT

It is for trying Coverwatch out. A real receiver should also verify the signature.
"""

import contextlib
import json
import sys
from http.server import BaseHTTPRequestHandler, HTTPServer


class Receiver(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if incident := message["incident"]:
            print("Incident {id} {event}: {title}\n  {url}".format_map(incident), flush=True)
        else:
            print(message["summary"], flush=True)
        self.do_HEAD()

    def do_HEAD(self) -> None:
        self.send_response(204)
        self.end_headers()

    def log_message(self, *arguments: object) -> None:
        """Keep the log of requests out of the output."""


if __name__ == "__main__":
    with HTTPServer(("127.0.0.1", int(sys.argv[1])), Receiver) as server, contextlib.suppress(KeyboardInterrupt):
        print(f"Waiting for notifications on http://127.0.0.1:{server.server_port}", flush=True)
        server.serve_forever()
