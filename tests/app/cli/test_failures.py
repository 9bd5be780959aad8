"""Errors that nobody foresaw."""

import json
import logging
import re
import tempfile
from pathlib import Path

import pytest

from coverwatch.console.logs import LogFormat, _Formatter
from coverwatch_streaming.backoff import Backoff

SECRET = "-".join(("hunter2", "of", "Ada"))


def fail(error):
    try:
        raise KeyError(SECRET)
    except KeyError as cause:
        raise error from cause


@pytest.mark.parametrize(
    ("error", "said"),
    [
        (ValueError(SECRET), "an unexpected ValueError"),
        (MemoryError(), "not enough memory"),
        (OSError(28, "No space left on device", "out.csv"), "No space left on device (out.csv)"),
    ],
)
def test_a_command_ends_in_a_message_and_keeps_the_traceback(project, monkeypatch, tmp_path, error, said):
    monkeypatch.setattr("coverwatch.cli.status.open_database", lambda _: fail(error))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    outcome = project.configure(horizon="1d").attempt("status", meets_a_bug=True)
    assert (outcome.status, said in outcome.err, "Traceback" in outcome.err) == (1, True, False)
    kept = Path(re.search(r"is in (\S+)\. ", outcome.err)[1]).read_text()
    assert all(part in kept for part in ("in status", "in fail", "KeyError", type(error).__name__))
    assert SECRET not in outcome.err + kept


def test_the_log_has_a_failed_jobs_frames_but_not_its_message(caplog):
    with caplog.at_level(logging.ERROR), Backoff("advancing m").attempt():
        fail(ValueError(SECRET))
    text, line = (_Formatter(kind).format(caplog.records[0]) for kind in LogFormat)
    assert "in fail" in text
    assert json.loads(line)["exception"].endswith("ValueError")
    assert SECRET not in text + line


def test_a_missing_table_is_explained(project):
    project.configure(horizon="1d").rows("DROP TABLE coverwatch.definitions")
    assert "lacks a part of Coverwatch's schema" in project.attempt("status").err
