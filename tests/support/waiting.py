"""Waiting for something that other processes do."""

import time


def eventually(probe, what, seconds=90):
    """The first true value of `probe`."""
    deadline = time.monotonic() + seconds
    while not (found := probe()):
        assert time.monotonic() < deadline, f"gave up waiting for {what() if callable(what) else what}"
        time.sleep(0.1)
    return found
