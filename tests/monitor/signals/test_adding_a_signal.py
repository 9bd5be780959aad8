"""A new signal is one file and one line: the example in CONTRIBUTING.md, added to a copy of the package."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import coverwatch_monitor
from tests.support.books import on, score
from tests.support.datasets.public import REPOSITORY


def package_with_the_example(folder):
    guide = (REPOSITORY / "CONTRIBUTING.md").read_text().partition("## Add a signal")[2]
    source, line = re.findall(r"```python\n(.*?)```", guide, re.DOTALL)[:2]
    signals = shutil.copytree(Path(coverwatch_monitor.__file__).parent, folder / "coverwatch_monitor") / "signals"
    (signals / "high_pds.py").write_text(source)
    registry = signals / "registry.py"
    registry.write_text(registry.read_text().replace("_REGISTERED = (\n", f"_REGISTERED = (\n{line}"))
    return folder


@pytest.mark.slow
def test_it_reaches_the_views_a_webhook_and_its_own_page(project, receiver, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(package_with_the_example(tmp_path)), prepend=os.pathsep)

    def run(*arguments):
        command = [sys.executable, "-m", "coverwatch", "--config", project.config, *arguments]
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr

    project.configure(horizon="30d", top={"subscriptions": {"hook": {"url": receiver.url}}})
    scores = [score(f"{day}-{n}", day, 0.6 if day >= 3 and n < 8 else 0.1) for day in range(6) for n in range(20)]
    run("replay", "--scores", project.write("scores.jsonl", scores), "--as-of", on(6), "--notify")
    run("verify")

    (alert,) = project.rows("SELECT * FROM alerts WHERE signal = 'high_pds'")
    assert (alert["segment"], alert["state"], alert["fired_at"].isoformat()) == ("all", "firing", on(4))
    readings = project.rows(
        "SELECT n, value, high FROM signal_readings WHERE signal = 'high_pds' ORDER BY period_start"
    )
    assert [tuple(row.values()) for row in readings] == [(20, 0, 0.25)] * 3 + [(20, 0.4, 0.25)] * 3
    (payload,) = receiver.messages()
    assert [sent["id"] for sent in payload["alerts"]] == [alert["id"]]
    assert "Many PDs are above one half in the whole book" in payload["summary"]

    project.forks = False  # a fork would have the package without the example
    page = project.start_daemon(command="serve").get(f"/alerts/{alert['id']}").text
    for expected in ("Many PDs are above one half", "Check the model", "Share of PDs above one half", "Measured 40"):
        assert expected in page
    assert "<svg" in page
