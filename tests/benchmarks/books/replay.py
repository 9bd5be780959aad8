"""Replaying a real book through the `coverwatch` command, and reading the result from the public views."""

import subprocess
import sys
import tomllib
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from coverwatch_monitor.times import to_micros
from tests.benchmarks.books.known import KNOWN, Known
from tests.benchmarks.incidents import Incident, stored_incidents
from tests.support.datasets.public import FOLDER
from tests.support.project import Project

BOOKS = FOLDER / "books"
NO_BOOKS = f"{BOOKS} has no books. Set COVERWATCH_TEST_DATA; docs/detection.md says what the folders hold."


class CommandFailedError(Exception):
    pass


@dataclass(frozen=True)
class Replayed:
    incidents: list[Incident]
    start: int
    end: int


@dataclass(frozen=True)
class Book:
    folder: Path

    @property
    def name(self):
        return self.folder.name

    @property
    def known(self):
        return KNOWN.get(self.name, Known())

    def file(self, feed):
        return self.folder / f"{feed}.csv.gz"

    def settings(self):
        return _model_in(self.folder) | self.known.extra_settings

    def proposed_settings(self):
        """Return what `coverwatch init` proposes when it is told only the horizon, which no file shows."""
        files = [part for feed in ("scores", "labels", "reference") for part in (f"--{feed}", self.file(feed))]
        with TemporaryDirectory() as folder:
            _coverwatch(Path(folder), "init", *files, "--horizon", self.settings()["horizon"])
            return _model_in(Path(folder))

    def replay(self, postgres, settings):
        as_of = ["--as-of", self.known.as_of] if self.known.as_of else []
        with TemporaryDirectory() as folder:
            project = Project(Path(folder), postgres.url(postgres.create_database())).configure(**settings)
            _coverwatch(
                project.folder, "replay", "--scores", self.file("scores"), "--labels", self.file("labels"), *as_of
            )
            start = project.value("SELECT min(scored_at) FROM loans")
            end = project.value("SELECT clock FROM models")
            replayed = Replayed(stored_incidents(project), to_micros(start), to_micros(end))
            project.close()
        return replayed


def real_books():
    return [Book(path.parent.resolve()) for path in sorted(BOOKS.glob("*/coverwatch.toml"))]


def _model_in(folder):
    (settings,) = tomllib.loads((folder / "coverwatch.toml").read_text())["models"].values()
    return settings | {"reference": folder / settings["reference"]}


def _coverwatch(folder, *arguments):
    command = [sys.executable, "-m", "coverwatch", *arguments, "--config", folder / "coverwatch.toml"]
    done = subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True, check=False)
    if done.returncode:
        raise CommandFailedError(f"`coverwatch {arguments[0]}` failed:\n{done.stderr}")
