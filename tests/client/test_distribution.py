"""The client by itself: its wheel, its imports, and its queue of scores."""

import json
import os
import socket
import subprocess
import sys
import zipfile
from datetime import date
from pathlib import Path

import numpy as np
import pytest

from coverwatch_monitor.data.values.spellings import narrowed
from coverwatch_monitor.settings.task import Task
from coverwatch_shared import sending
from coverwatch_shared.client import Client
from coverwatch_shared.names import narrowed_number
from coverwatch_shared.outputs import class_scores
from coverwatch_shared.transport import Failure

ROOT = Path(__file__).parents[2]


def wheel_of(project, folder):
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", folder]
    subprocess.run(build, cwd=project, check=True, capture_output=True)
    return next(folder.glob("*.whl"))


@pytest.mark.slow
def test_each_wheel_stands_alone_and_they_share_no_file(tmp_path):
    light, whole = wheel_of(ROOT / "client", tmp_path / "light"), wheel_of(ROOT, tmp_path / "whole")
    with zipfile.ZipFile(light) as one, zipfile.ZipFile(whole) as other:
        assert not set(one.namelist()) & set(other.namelist())
        assert one.read("coverwatch_client/client.py") == other.read("coverwatch_shared/client.py")
        needs = [wheel.read(next(n for n in wheel.namelist() if n.endswith("METADATA"))) for wheel in (one, other)]
    assert (b"Requires-Dist" in needs[0], b"Requires-Dist: coverwatch" in needs[1]) == (False, False)
    cache = tmp_path / "cache.json"
    family = {
        "fields": ["region"],
        "fallback": "region=1",
        "segments": {"region=1": {"threshold": 0.3, "valid_from": None}},
    }
    cache.write_text(json.dumps([{"model": "m", "as_of": None, "families": [family], "of_a_later_release": 1}, 0]))
    for wheel, package in ((light, "coverwatch_client"), (whole, "coverwatch")):
        program = (
            f"from {package} import Client\n"
            f"print(Client('none:', 'm', cache_file={str(cache)!r}).predict(0.1, {{'region': '1.0'}}).route)"
        )
        # Without `site`, only the standard library and the wheel can be imported.
        command, environment = [sys.executable, "-S", "-c", program], os.environ | {"PYTHONPATH": str(wheel)}
        assert (
            subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout == "approve\n"
        )


def test_the_clients_arithmetic_is_the_monitors():
    random = np.random.default_rng(0)
    numbers = np.concatenate([10 ** random.uniform(-16, 8, 3000), random.random(3000).round(3), [0.0625, 0, -0.035]])
    numbers = np.concatenate([numbers, numbers.astype(np.float32)])
    assert list(map(narrowed_number, numbers.tolist())) == narrowed(numbers).tolist()
    task, chances, draws = (
        Task("raps", tuple("abcd"), 0.01, 2),
        random.dirichlet([1] * 4, 500).round(1),
        random.random(500),
    )
    found = [class_scores(row, draw, 0.01, 2) for row, draw in zip(chances.tolist(), draws.tolist(), strict=True)]
    assert found == task.label_scores(chances, draws).tolist()


def test_while_the_monitor_hangs_scores_wait_in_a_bounded_queue_and_the_rest_are_counted(monkeypatch):
    monkeypatch.setattr("coverwatch_shared.client._CLOSE_SECONDS", 0)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        client = Client(f"http://127.0.0.1:{silent.getsockname()[1]}", "m", queue_size=10)
        queued = [client.send_score(event) for event in [None, *({"id": number} for number in range(25))]]
        assert (queued, client.dropped_scores, client.flush(0.05)) == ([False] + [True] * 10 + [False] * 15, 16, False)
        client.close()
        assert (client.send_score({"id": 1}), client.dropped_scores) == (False, 27)


def test_a_batch_is_sent_again_after_a_failure_unless_it_can_never_be_taken(monkeypatch):
    monkeypatch.setattr(sending, "_RETRY_SECONDS", 0)
    answers, bodies = iter([Failure("down"), Failure("busy", 503), {"rejected": [{}]}, Failure("large", 413)]), []

    def post(body):
        bodies.append(json.loads(body))
        if isinstance(answer := next(answers), Failure):
            raise answer
        return answer

    queue = sending.ScoreQueue(post, 10)
    event = {"id": np.int64(7), "scored_at": date(2021, 1, 5), "pd": np.float64(0.5), "income": float("nan")}
    assert all(queue.put(event) and queue.flush(30) for _ in range(2))
    assert bodies == [[{"id": 7, "scored_at": "2021-01-05", "pd": 0.5, "income": None}]] * 4
    assert (queue.rejected, queue.dropped) == (1, 1)
    queue.close(0)
