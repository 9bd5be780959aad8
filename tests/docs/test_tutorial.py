"""The tutorial's commands run in order, and print what it shows."""

import contextlib
import io
import re
import shlex
import sys

import pytest

from coverwatch.cli import dispatch
from tests.support.datasets.public import REPOSITORY
from tests.support.project import Daemon
from tests.support.servers.broker import delete_topic, free_ports
from tests.support.waiting import PATIENCE_SECONDS, eventually

# The first step installs Coverwatch, which the tests' own environment has done.
_, WITH_FILES, WITH_KAFKA, TO_A_FIX = re.split(r"\n## [278]\. ", (REPOSITORY / "docs/tutorial.md").read_text())


def wording(text):
    """The text without its dates and numbers, which depend on the day."""
    return re.sub(r"\d+ [A-Z][a-z]+ \d{4}|\d[\d,]*(\.\d+)?", "N", text)


class Reader:
    """Someone who follows the tutorial, with ports and a consumer group of their own."""

    def __init__(self, project):
        self.project, self.printed, self.receiver, self.server = project, io.StringIO(), None, None
        (self.port,) = free_ports(1)

    def follow(self, steps):
        for language, block in re.findall(r"```(\w+)\n(.*?)```", steps.replace("9000", str(self.port)), re.DOTALL):
            if language == "toml":
                self.project.config.write_text(block.replace("[kafka]", f'[kafka]\ngroup_id = "{self.project.group}"'))
            for line in block.splitlines():
                if language == "sh":
                    self.type(*shlex.split(line))
                elif language == "text":
                    eventually(lambda line=line: wording(line) in wording(self.screens()), self.screens)

    def type(self, program, *arguments):
        if program == "python":
            self.run_example(*arguments)
        elif arguments[0] in ("serve", "run"):
            self.start_server(*arguments)
        else:
            with contextlib.redirect_stdout(self.printed), pytest.raises(SystemExit) as exit:
                dispatch(list(arguments))
            assert (program, exit.value.code) == ("coverwatch", 0), self.screens()

    def run_example(self, script, *arguments):
        log = self.project.folder / f"example-{len(self.project.daemons)}.log"
        started = Daemon([REPOSITORY / script.removeprefix("../"), *arguments], log, [sys.executable])
        self.project.daemons.append(started)
        if script.endswith("receiver.py"):
            started.wait_for_log("Waiting for notifications")
            self.receiver = started
        else:
            assert started.process.wait(PATIENCE_SECONDS) == 0, started.log

    def start_server(self, command):
        if self.server:
            self.server.stop()
        with self.project.config.open("a") as settings:
            settings.write('\n[http]\nlisten = "127.0.0.1:0"\n')
        self.server = self.project.start_daemon(command=command)

    def screens(self):
        return "\n".join([self.printed.getvalue(), *(each.log for each in self.project.daemons)])


@pytest.fixture(scope="module")
def reader(new_module_project):
    project = new_module_project()
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(project.folder)
        patch.setenv("COVERWATCH_DATABASE_URL", project.url)
        reader = Reader(project)
        reader.follow(WITH_FILES)
        yield reader


@pytest.mark.slow
def test_files_alone_lead_to_a_delivered_incident(reader):
    assert "Incident 1 opened: income has been zero" in reader.receiver.log
    assert "income has been zero" in reader.server.get("/incidents/1").text
    assert reader.project.value("SELECT acknowledged_at FROM incidents WHERE id = 1")


@pytest.mark.slow
def test_the_daemon_resolves_it_and_delivers_a_second(reader, kafka):
    prefix = reader.project.group
    steps = re.sub(r"loans\.(scores|labels)", rf"{prefix}.\1", WITH_KAFKA.replace("localhost:9092", kafka))
    try:
        reader.follow(steps)
        reader.server.stop()
    finally:
        for feed in ("scores", "labels"):
            delete_topic(kafka, f"{prefix}.{feed}")
    incidents = reader.project.rows("SELECT cause, state FROM incidents ORDER BY id")
    assert incidents == [{"cause": "data", "state": "resolved"}, {"cause": "policy", "state": "firing"}]


@pytest.mark.slow
def test_it_ends_with_a_fix_that_is_proved(reader, new_project, monkeypatch):
    project = new_project()
    monkeypatch.chdir(reader.project.folder / "short")
    monkeypatch.setenv("COVERWATCH_DATABASE_URL", project.url)
    Reader(project).follow(TO_A_FIX.replace("cd short\n", ""))
    assert project.rows("SELECT cause, resolution FROM incidents") == [{"cause": "outcomes", "resolution": "fixed"}]
