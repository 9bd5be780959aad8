"""The public data sets, which lie beside the checkout and are never committed.

Use them only where their own figures are the point. Every other test takes a simulated book.
"""

import csv
import os
from pathlib import Path

from tests.support.requirements import unavailable

REPOSITORY = Path(__file__).resolve().parents[3]
FOLDER = Path(os.environ.get("COVERWATCH_TEST_DATA", REPOSITORY.parent / "shared" / "data"))


def dataset(name):
    """Return a data set's folder, or skip the test. In CI it fails instead."""
    if not (FOLDER / name).is_dir():
        unavailable(
            "checks of known figures on public loan data. Set COVERWATCH_TEST_DATA, as CONTRIBUTING.md explains"
        )
    return FOLDER / name


def read_csv(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def lending_club_settings():
    return {
        "reference": dataset("lendingclub") / "reference.csv",
        "horizon": "365d",
        "period": "month",
        "segments": ["grade", "term"],
        "features": ["term", "purpose", "annual_inc", "revol_util"],
    }
