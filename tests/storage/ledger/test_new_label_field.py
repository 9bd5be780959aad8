"""A new field of a label needs one declaration and one migration, as CONTRIBUTING.md describes."""

import json
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

import pytest

from coverwatch_monitor.settings import events
from tests.support.servers.broker import produce
from tests.support.waiting import eventually

DECLARATIONS = """
    new_time: Plain[Time] = None
    new_number: Plain[float] = None
    new_text: Plain[str] = None
    new_flag: Plain[bool] = None"""
OLD_KEY = ", ".join(dict.fromkeys(["model_id", "loan_id", "observed_at", *events.Label._fields]))
MIGRATION = f"""
    ALTER TABLE coverwatch.labels
        ADD new_time timestamptz, ADD new_number float8, ADD new_text text COLLATE "C", ADD new_flag boolean,
        DROP CONSTRAINT labels_model_id_loan_id_observed_at_is_default_defaulted_at_key,
        ADD UNIQUE NULLS NOT DISTINCT ({OLD_KEY}, new_time, new_number, new_text, new_flag)
"""
# Runs a command, with the module of declarations replaced.
PROGRAM = """
import sys, types

name = "coverwatch_monitor.settings.events"
sys.modules[name] = types.ModuleType(name)
exec({declarations!r}, vars(sys.modules[name]))
from coverwatch.cli import dispatch

dispatch(sys.argv[1:])
"""
FILLED = {"sale": "2024-03-01", "new_number": "$1,250.50", "new_text": " sold ", "new_flag": "no"}
BLANK = dict.fromkeys(FILLED, "")
STORED = (datetime(2024, 3, 1, tzinfo=UTC), 1250.5, "sold", False)
SETTINGS = {"horizon": "30d", "input": {"labels": {"fields": {"new_time": "sale"}}}}


def program_with_new_fields():
    before, mark, after = Path(events.__file__).read_text().partition("\n\n\nclass ReferenceRow")
    return "-c", PROGRAM.format(declarations=before + DECLARATIONS + mark + after)


def labels(prefix, count):
    """Labels with every new field, then a duplicate, one that differs in a new field, and some odd ones."""
    usual = [{"id": f"{prefix}-{n}", "default": 0, **FILLED} for n in range(count)]
    return [
        *usual,
        usual[0],
        usual[0] | {"new_flag": "yes"},
        {"id": f"{prefix}-blank", "default": 1, **BLANK},
        {"id": f"{prefix}-no-outcome", "default": "", **BLANK, "new_flag": 0},
        *(usual[0] | {name: "soon"} for name in ("sale", "new_number", "new_flag")),
    ]


def check_stored(project, prefix, count):
    query = """
        SELECT loan_id, is_default, new_time, new_number, new_text, new_flag FROM coverwatch.labels
        WHERE starts_with(loan_id, %s)
    """
    expected = [
        *((f"{prefix}-{n}", False, *STORED) for n in range(count)),
        (f"{prefix}-0", False, *STORED[:3], True),
        (f"{prefix}-blank", True, None, None, None, None),
        (f"{prefix}-no-outcome", None, None, None, None, False),
    ]
    stored = [tuple(row.values()) for row in project.rows(query, prefix)]
    assert len(stored) == len(expected)
    assert set(stored) == set(expected)
    query = "SELECT reason FROM coverwatch.rejected_events WHERE strpos(payload, %s) > 0"
    refused = sorted(row["reason"].split()[0].strip(":") for row in project.rows(query, prefix))
    assert refused == ["new_flag", "new_number", "sale"]


@pytest.mark.slow
def test_new_fields_are_mapped_decoded_and_stored_from_files(project):
    project.rows(MIGRATION)
    project.configure(**SETTINGS)
    # A few records are decoded one by one, and many in columns.
    few, many = project.write("few.jsonl", labels("few", 5)), project.folder / "many.csv"
    rows = labels("many", 200)
    many.write_text("".join(",".join(f'"{cell}"' for cell in row) + "\n" for row in [rows[0], *map(dict.values, rows)]))
    replay = ["--config", project.config, "replay", "--model", "m", "--labels", few, "--labels", many]
    subprocess.run([sys.executable, *program_with_new_fields(), *replay], check=True, timeout=120)
    check_stored(project, "few", 5)
    check_stored(project, "many", 200)


def test_new_fields_are_mapped_decoded_and_stored_from_a_topic(project, kafka, new_topic):
    project.rows(MIGRATION)
    topic = new_topic(1)
    produce(kafka, topic, [json.dumps(label).encode() for label in labels("topic", 200)])
    project.configure(kafka, scores_topic=new_topic(1), labels_topic=topic, **SETTINGS)
    project.forks = False  # a fork would have the declarations loaded already
    daemon = project.start_daemon(program=program_with_new_fields())
    eventually(lambda: project.value("SELECT count(*) FROM coverwatch.rejected_events") == 3, lambda: daemon.log)
    check_stored(project, "topic", 200)
