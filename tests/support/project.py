"""A user's folder: settings, files and a database, worked through the command line."""

import contextlib
import io
import json
import os
import re
import signal
import subprocess
import sys
import threading
import uuid
import weakref
from dataclasses import dataclass
from pathlib import Path

import httpx
import psycopg
from psycopg.rows import dict_row

from coverwatch.cli import dispatch
from coverwatch.config.loader import load_config
from coverwatch.console.progress import Progress
from coverwatch.services.database import open_database
from coverwatch.services.replay import Replay, parse_instant
from coverwatch.web.application import create_app
from coverwatch.web.server import serving
from tests.support.forks import Fork
from tests.support.servers.postgres import READER
from tests.support.waiting import PATIENCE_SECONDS, eventually

FIGURE_VIEWS = (
    *("coverage", "stability", "thresholds", "estimates", "cusums", "baselines", "bins"),
    *("backtests", "grade_backtests", "reliability", "fairness", "vintages", "signal_readings"),
    *("exposures", "versions", "version_changes"),
)
_CONNECTION = {"row_factory": dict_row, "autocommit": True, "prepare_threshold": None, "application_name": READER}
_CONNECTION["options"] = "-c search_path=monitoring -c timezone=UTC"
# For plain HTTP on loopback. Loading the authorities' certificates would cost more than a request.
_HTTP = {"trust_env": False, "verify": False, "timeout": PATIENCE_SECONDS}


@dataclass(frozen=True)
class Outcome:
    status: int
    out: str
    err: str


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(os.fspath(value) if isinstance(value, os.PathLike) else value)


def _fetch(connection, query, parameters):
    cursor = connection.execute(query, parameters or None)
    return cursor.fetchall() if cursor.description else None


def _close_all(connections):
    while connections:
        connections.popitem()[1].close()


class Project:
    def __init__(self, folder, url, *, forks=False, diagnoses=True):
        """The defaults are a user's, as a benchmark needs. The tests' fixtures change both, to save time.

        With `forks`, daemons start sooner. Without `diagnoses`, they diagnose incidents only for a model that asks.
        """
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.url, self.config = folder, url, folder / "coverwatch.toml"
        self.group = f"group-{uuid.uuid4().hex[:8]}"
        self.daemons, self.forks, self._diagnoses = [], forks, diagnoses
        self._connections = {}  # by URL and thread
        weakref.finalize(self, _close_all, self._connections)

    def configure(self, kafka=None, others=None, http=None, top=None, **settings):
        """One model, `m`, and any others. Without a URL the database is the embedded one."""
        top = ({"database_url": self.url} if self.url else {}) | (top or {})
        top |= {"http": {"listen": "127.0.0.1:0", **(http or {})}, "models": {"m": settings, **(others or {})}}
        if kafka:
            connection = {"bootstrap_servers": kafka} if isinstance(kafka, str) else kafka
            top["kafka"] = {"group_id": self.group, "session_timeout_seconds": 4, **connection}
            if not self._diagnoses:
                top["models"] = {name: {"diagnose_incidents": False} | one for name, one in top["models"].items()}
        self.config.write_text("".join(f"{key} = {toml(value)}\n" for key, value in top.items()))
        return self

    def write(self, name, events):
        path = self.folder / name
        path.write_text("".join(json.dumps(event) + "\n" for event in events))
        return path

    def attempt(self, *arguments, meets_a_bug=False):
        out, err, status = io.StringIO(), io.StringIO(), 0
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            try:
                dispatch(["--config", str(self.config), *map(str, arguments)])
            except SystemExit as exit:
                status = exit.code
        if not meets_a_bug and (kept := re.search(r"The traceback is in (\S+)\. ", err.getvalue())):
            raise AssertionError(Path(kept[1]).read_text())
        return Outcome(status, out.getvalue(), err.getvalue())

    def run(self, *arguments):
        outcome = self.attempt(*arguments)
        assert outcome.status == 0, outcome
        return outcome.out

    def replay(self, scores=(), labels=(), as_of=None, *more):
        """Each feed is a path or a list of events."""
        arguments = ["replay", "--model", "m", *(["--as-of", as_of] if as_of else []), *more]
        for feed, events in (("scores", scores), ("labels", labels)):
            if events:
                arguments += [f"--{feed}", self.write(f"{feed}.jsonl", events) if isinstance(events, list) else events]
        return self.run(*arguments)

    @contextlib.contextmanager
    def stepping(self):
        """A quicker `replay` for many steps in a row, of lists of events and under the same settings.

        The steps share their connections, and leave out the command's closing summary and warnings.
        """
        config = load_config(self.config)
        name, settings = config.model("m")

        def step(scores=(), labels=(), as_of=None):
            feeds = {"scores": scores, "labels": labels}
            files = [(feed, self.write(f"{feed}.jsonl", events)) for feed, events in feeds.items() if events]
            until = as_of and parse_instant(as_of, settings, "as_of")
            Replay(name, settings, config.file, files, until).run(database, Progress())

        with open_database(config) as database:
            yield step

    def rows(self, query, *parameters):
        """Run one statement. Its connection is kept, since a new one costs more than most queries."""
        key = self.url, threading.get_ident()
        if (kept := self._connections.get(key)) is not None:
            try:
                return _fetch(kept, query, parameters)
            except psycopg.OperationalError:
                if not kept.closed:
                    raise
        self._connections[key] = psycopg.connect(self.url, **_CONNECTION)
        return _fetch(self._connections[key], query, parameters)

    def value(self, query, *parameters):
        rows = self.rows(query, *parameters)
        return next(iter(rows[0].values())) if rows else None

    def figures(self, views=FIGURE_VIEWS, model="m"):
        query = "SELECT v::text FROM {} v WHERE model = %s ORDER BY 1"
        return {view: [row["v"] for row in self.rows(query.format(view), model)] for view in views}

    def alerts(self):
        query = "SELECT signal, segment, variable, fired_at, resolved_at, message FROM alerts WHERE model = 'm'"
        return self.rows(f"{query} ORDER BY 1, 2, 3, 4, 5, 6")

    def incidents(self):
        """What a replay must reproduce: the incidents that the figures give, without their ids and wall times."""
        query = """
            SELECT opened_at, title, summary, cause, segment, variables, severity, onset_at, resolved_at, resolution,
                loans, excess_defaults, usual_pd, mean_pd, escalations, exposure, excess_exposure, version
            FROM coverwatch.incidents WHERE NOT operational
                AND model_id = (SELECT id FROM coverwatch.models WHERE name = 'm')
        """
        return self.rows(f"{query} ORDER BY 1, 2")

    @contextlib.contextmanager
    def serving(self):
        """An HTTP client of a server in this process."""
        config = load_config(self.config)
        with (
            open_database(config) as database,
            serving(create_app(database, config), config.http) as port,
            httpx.Client(base_url=f"http://127.0.0.1:{port}", **_HTTP) as client,
        ):
            yield client

    def start_daemon(self, *arguments, program=("-m", "coverwatch"), command="run"):
        log = self.folder / f"daemon-{len(self.daemons)}.log"
        arguments = [*program, command, "--config", self.config, *arguments]
        self.daemons.append(ForkedDaemon(arguments, log) if self.forks else Daemon(arguments, log))
        return self.daemons[-1]

    def wait_for_figures(self, clock, events, model="m"):
        """Until the ledger holds this many distinct events, and the figures have taken them in."""
        query = """
            SELECT computed_to >= %s AND stale = '[]' AND NOT alerts_due
                AND NOT EXISTS (SELECT FROM coverwatch.batches WHERE model_id = m.id AND NOT absorbed)
                AND (SELECT count(*) FROM coverwatch.scores WHERE model_id = m.id)
                    + (SELECT count(*) FROM coverwatch.labels WHERE model_id = m.id) = %s
            FROM coverwatch.models m WHERE name = %s
        """

        def settled():
            with contextlib.suppress(psycopg.OperationalError, psycopg.errors.UndefinedTable):
                return self.value(query, clock, events, model)

        eventually(settled, lambda: "the figures:\n" + "\n".join(daemon.log for daemon in self.daemons))

    def close(self):
        for daemon in self.daemons:
            daemon.kill()
        _close_all(self._connections)


class Daemon:
    def __init__(self, arguments, log, program=(sys.executable,)):
        self._log = log
        with log.open("wb") as file:
            self.process = subprocess.Popen([*program, *arguments], stdout=file, stderr=file)

    @property
    def log(self):
        return self._log.read_text()

    def wait_for_log(self, text, times=1):
        eventually(lambda: self.log.count(text) >= times, lambda: f"{text!r} in:\n{self.log}")

    @property
    def url(self):
        self.wait_for_log("serving HTTP on")
        return f"http://{re.search(r'serving HTTP on ([0-9.:]+)', self.log)[1]}"

    def get(self, path, **options):
        return httpx.get(self.url + path, **_HTTP | options)

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        assert self.process.wait(PATIENCE_SECONDS) == 0, self.log
        assert "Traceback" not in self.log

    def kill(self):
        self.process.kill()
        self.process.wait()


class ForkedDaemon(Daemon):
    def __init__(self, arguments, log):
        self._log, self.process = log, Fork(arguments, log)
