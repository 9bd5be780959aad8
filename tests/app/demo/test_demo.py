"""The demo, as a newcomer meets it: from the built wheel, in a folder with a space in its name."""

import os
import pty
import re
import shlex
import shutil
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import httpx
import pytest

from coverwatch.config.loader import load_config
from coverwatch.services.database import open_database
from coverwatch_storage.db.embedded.cluster import Cluster
from tests.support.datasets.public import REPOSITORY
from tests.support.project import Project
from tests.support.waiting import PATIENCE_SECONDS


def coverwatch(folder, *arguments, environment=None, flags=()):
    command = [sys.executable, *flags, "-m", "coverwatch", *arguments]
    return subprocess.run(command, cwd=folder, env=os.environ | (environment or {}), capture_output=True, text=True)


def delays(story):
    return re.findall(r"Found after \d+|\w+ on day \d+", story)


def share_compiled_kernels(package, installed):
    """Copy the checkout's numba cache. It holds for a source file with the same size and time of change."""
    for compiled in package.rglob("*.nb[ic]"):
        copy = installed / compiled.relative_to(package)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(compiled, copy)
    for source in installed.rglob("*.py"):
        shutil.copystat(package / source.relative_to(installed), source)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("a newcomer's folder")
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", folder]
    subprocess.run(build, cwd=REPOSITORY, check=True, capture_output=True)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        wheel.extractall(folder / "installed")
    for layer in ("monitor", "storage"):
        share_compiled_kernels(REPOSITORY / layer / f"coverwatch_{layer}", folder / "installed" / f"coverwatch_{layer}")
    # Without `site`, the checkout's editable install is out of sight, and only the wheel can serve.
    paths = os.pathsep.join([str(folder / "installed"), str(Path(httpx.__file__).parents[1])])
    environment = {"PYTHONPATH": paths, "COVERWATCH_DATABASE_URL": "postgresql:///production?host=/no/such/folder"}
    outcome = coverwatch(folder, "demo", environment=environment, flags=["-S"])
    assert outcome.returncode == 0, outcome.stderr
    return folder, outcome.stdout


@pytest.mark.slow
def test_it_finds_the_broken_field_in_a_day_and_the_bad_lending_months_before_maturity(demo):
    _, broken, bad, healthy, false, fix, _ = demo[1].split("\n\n")
    assert re.search(r"Found after 1 day, as incident \d+:\n +income .* zero.*\n.*\n +It resolved on day", broken)
    assert re.search(r"Found after \d+ days, as incident \d+:\n.* in region=south since", bad)
    assert int(re.search(r"opened (\d+) days before the first of those loans matures", bad)[1]) > 150
    assert "Found: no incident" in healthy
    assert "Beyond those above: no incident" in false
    assert fix.endswith("so the fix is proved.\n  The incident resolved as fixed.")


@pytest.mark.slow
def test_what_it_suggests_works_and_no_server_is_left(demo):
    folder, story = demo
    suggested = [
        shlex.split(line, comments=True)[1:] for line in re.findall(r"^  \S*coverwatch .*", story, re.MULTILINE)
    ]
    assert [command for command, *_ in suggested] == [
        "serve",
        "incidents",
        "status",
        "report",
        "report",
        "compare",
        "verify",
        "sql",
    ]
    project = Project(folder / "coverwatch-demo", url=None)
    with open_database(load_config(project.config)):  # so that the commands share one start of the server
        for command, *more in suggested[1:]:
            assert project.run(command, *more, *(["--out", folder / "r.html"] if command == "report" else []))
    assert not Cluster(project.folder / ".coverwatch").is_in_use()


def test_it_overwrites_nothing_of_the_users(tmp_path):
    (tmp_path / "coverwatch.toml").write_text("# mine")
    outcome = Project(tmp_path, url=None).attempt("demo", "--folder", tmp_path)
    assert (outcome.status, "--folder" in outcome.err) == (2, True)
    assert (tmp_path / "coverwatch.toml").read_text() == "# mine"


def test_on_kafka_it_notices_on_the_same_days_and_in_a_terminal_it_ends_on_the_dashboard(demo, kafka, tmp_path):
    ours, terminal = pty.openpty()
    environment = {name: value for name, value in os.environ.items() if "DISPLAY" not in name} | {"COLUMNS": "200"}
    command, shown = [sys.executable, "-m", "coverwatch", "demo", "--kafka", kafka], ""
    with subprocess.Popen(command, cwd=tmp_path, env=environment, stdin=terminal, stdout=terminal) as process:
        os.close(terminal)
        try:
            while "Ctrl-C" not in shown:
                shown += os.read(ours, 65_536).decode(errors="replace")
            url = re.search(r"http://[\d.:]+/", shown)[0]
            assert "overdrafts" in httpx.get(url, trust_env=False, timeout=PATIENCE_SECONDS).text
        finally:
            process.send_signal(signal.SIGINT)
    os.close(ours)
    assert process.returncode == 0
    assert re.search(r"FIRING: incident \d+ in cards: .* in region=south", shown)
    assert delays(shown) == delays(demo[1])
