"""Running Evidently and NannyML, and counting their alarms and Coverwatch's in one way."""

import ast
import hashlib
import json
import subprocess
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from coverwatch_monitor.times import YEAR
from tests.benchmarks.environments import ENVIRONMENTS, EVIDENTLY, NANNYML, python_for, without_telemetry
from tests.benchmarks.incidents import merged, share_covered

SCRIPTS = Path(__file__).resolve().parents[1] / "rivals"
RESULTS = ENVIRONMENTS / "results"
RIVALS = {"evidently": EVIDENTLY, "nannyml": NANNYML}
# Each column of the tables: the rival, and the check that it leaves out. Evidently runs one drift test or the other.
COLUMNS = {
    "Evidently": ("evidently", "PSI drift"),
    "Evidently with PSI": ("evidently", "default drift"),
    "NannyML": ("nannyml", None),
}
SCOPES = {"Whole book": False, "With segments": True}
VERSIONS = f"{EVIDENTLY[0]}, {NANNYML[0]}"
TARGET = "default"


@dataclass(frozen=True)
class Alarm:
    """A stretch of time for which one check on one variable of one segment asks for a person."""

    check: str
    segment: str
    variable: str
    on_outcomes: bool
    start: int
    end: int

    def is_on(self, other, at):
        """Return whether this is the same check as another's, and is raised at a time."""
        same = (self.check, self.segment, self.variable) == (other.check, other.segment, other.variable)
        return same and self.start <= at < self.end


@dataclass(frozen=True)
class Job:
    """What a rival is given. A table is a dictionary of arrays."""

    reference: dict
    books: dict  # tables by name
    numbers: list
    categories: list
    segments: list
    daily: list  # the books that also get the daily checks

    def description(self):
        named = {name: getattr(self, name) for name in ("numbers", "categories", "segments", "daily")}
        return json.dumps(named | {"books": list(self.books)})

    def write(self, folder):
        (folder / "job.json").write_text(self.description())
        np.savez(folder / "reference.npz", **self.reference)
        for number, table in enumerate(self.books.values()):
            np.savez(folder / f"{number}.npz", **table)

    def fingerprint(self, rival):
        """Return a hash of all that a rival's flags depend on: its version, its scripts and its input."""
        scripts = [ast.unparse(ast.parse((SCRIPTS / name).read_text())) for name in ("exchange.py", f"run_{rival}.py")]
        digest = hashlib.sha256(repr((RIVALS[rival], scripts, self.description())).encode())
        for table in (self.reference, *self.books.values()):
            for name, column in table.items():
                digest.update(name.encode() + column.tobytes())
        return digest.hexdigest()[:16]


def rival_flags(rival, job):
    """Return the looks that a rival flags on each book. They are kept, so that a second run costs nothing."""
    kept = RESULTS / f"{rival}-{job.fingerprint(rival)}.json"
    if not kept.exists():
        with TemporaryDirectory() as folder:
            job.write(Path(folder))
            command = [python_for(rival, *RIVALS[rival]), SCRIPTS / f"run_{rival}.py", folder]
            subprocess.run(command, check=True, env=without_telemetry())
            RESULTS.mkdir(exist_ok=True)
            kept.write_text(Path(folder, "flags.json").read_text())
    return json.loads(kept.read_text())


def rival_alarms(flags, left_out, segmented, wait):
    """Return an alarm for each flagged look. It stands from when its evidence is complete until the next look."""
    alarms = []
    for segment, check, variable, period in flags:
        if check != left_out and (segmented or segment == "all"):
            times = (np.datetime64(period) + np.array([1, 2])).astype("datetime64[us]").astype(np.int64)
            start, end = map(int, times + (wait if variable == TARGET else 0))
            alarms.append(Alarm(check, segment, variable, variable == TARGET, start, end))
    return alarms


def coverwatch_alarms(incidents):
    """Return an alarm for each alert, from when its incident needs a person. Coverwatch's own grouping is not used."""
    alarms = [
        Alarm(
            alert.signal,
            alert.segment,
            alert.variable,
            alert.cause == "outcomes",
            max(alert.fired_at, incident.needs_person_at),
            alert.ended_at,
        )
        for incident in incidents
        for alert in incident.alerts
    ]
    return [alarm for alarm in alarms if alarm.start < alarm.end]


def newly_raised(alarms):
    """Return the alarms whose check was not raised just before."""
    ends = {(alarm.check, alarm.segment, alarm.variable, alarm.end) for alarm in alarms}
    return [alarm for alarm in alarms if (alarm.check, alarm.segment, alarm.variable, alarm.start) not in ends]


def burden(books):
    """Return how much alarm some books have. Each is its alarms, its start and its end."""
    years = sum(end - start for _, start, end in books) / YEAR
    episodes = sum(len(merged(_spans(alarms), start, end)) for alarms, start, end in books)
    share = np.mean([share_covered(_spans(alarms), start, end) for alarms, start, end in books])
    return {"Episodes a year": f"{episodes / years:.1f}", "Days in alarm": f"{share:.0%}"}


def _spans(alarms):
    return [(alarm.start, alarm.end) for alarm in alarms]
