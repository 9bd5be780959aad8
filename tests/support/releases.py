"""Runs the code of earlier releases, taken from the repository's history."""

import contextlib
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from tests.support.project import Outcome, Project
from tests.support.requirements import unavailable

# The commit of each release, with the version of its engine. Add one here when it is released.
RELEASES = {
    "3faec4d": 1,
    "c121c37": 4,
}
_ROOT = Path(__file__).parents[2]

# Runs one command for each line that it reads, so that the release is imported only once.
_COMMAND_LOOP = """
import contextlib, io, json, sys

from numba.core import decorators

# On a small book the engine's kernels run faster as plain Python than they compile. The ledger's parser is compiled,
# since its arithmetic on bytes relies on numba's wider integers.
njit = decorators.njit
decorators.njit = lambda *given, **options: njit(*given, **options) if given else (
    lambda function: function if function.__module__.startswith("coverwatch_monitor") else njit(**options)(function)
)

import coverwatch
from coverwatch.cli import dispatch
from coverwatch.reporting.schedule import issue_due_report

print(json.dumps(coverwatch.__file__), flush=True)
for line in sys.stdin:
    config, *arguments = json.loads(line)
    out, err, status = io.StringIO(), io.StringIO(), 0
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            if arguments[0] == "issue-report":
                with coverwatch.Monitor(config) as monitor:
                    issue_due_report(monitor.database, arguments[1])
            else:
                dispatch(["--config", config, *arguments])
        except SystemExit as exit:
            status = exit.code
    print(json.dumps([status, out.getvalue(), err.getvalue()]), flush=True)
"""


class ReleasedProject(Project):
    """A project whose commands run a release's code, in a process of its own."""

    def __init__(self, commit, folder, url):
        super().__init__(folder, url)
        source = _source_of(commit)
        self._process = subprocess.Popen(
            [sys.executable, "-c", _COMMAND_LOOP],
            cwd=folder,
            env=_environment(source),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        assert Path(self._answer()).is_relative_to(source)

    def attempt(self, *arguments):
        print(json.dumps([str(self.config), *map(str, arguments)]), file=self._process.stdin, flush=True)
        return Outcome(*self._answer())

    def issue_report(self, model):
        """Issue the last month's report, as the daemon does."""
        self.run("issue-report", model)

    def close(self):
        self._process.kill()
        self._process.communicate()

    def _answer(self):
        line = self._process.stdout.readline()
        assert line, "the release's process has ended: its traceback is in the captured stderr"
        return json.loads(line)


def run_released(commit, program, *arguments):
    """Run a Python program against a release's code, and return what it prints."""
    source = _source_of(commit)
    check = f"import coverwatch; assert coverwatch.__file__.startswith({str(source)!r})\n"
    command = [sys.executable, "-c", check + program, *map(str, arguments)]
    return subprocess.check_output(command, cwd=source, env=_environment(source), text=True)


def _environment(source):
    packages = (str(path) for path in source.iterdir() if any(path.glob("coverwatch*/__init__.py")))
    return os.environ | {"PYTHONPATH": os.pathsep.join(packages)}


def _source_of(commit):
    """Return a folder with the commit's files. It is kept, with what Python and numba have compiled of it."""
    folder = (_ROOT / ".cache" / "releases" / commit).resolve()
    if not folder.exists():
        try:
            archive = subprocess.run(["git", "archive", commit], cwd=_ROOT, capture_output=True, check=True).stdout
        except (FileNotFoundError, subprocess.CalledProcessError):
            unavailable(f"git cannot read the release {commit}: use a clone with its history (`git fetch --unshallow`)")
        folder.parent.mkdir(parents=True, exist_ok=True)
        with (
            tempfile.TemporaryDirectory(dir=folder.parent) as scratch,
            tarfile.open(fileobj=io.BytesIO(archive)) as tar,
        ):
            tar.extractall(Path(scratch, commit))
            with contextlib.suppress(OSError):  # another test run was faster
                Path(scratch, commit).rename(folder)
    return folder
