"""What the tests' HTTP servers share: running on a thread of their own."""

import threading


class BackgroundServer:
    """Runs a subclass's `_server` for the length of a `with` block."""

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *exception):
        self._server.shutdown()
        self._server.server_close()
