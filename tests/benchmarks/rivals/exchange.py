"""What the rivals' scripts share: they read books from a folder, and write to it the looks that they flag."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

TARGET = "default"  # missing for a loan that was declined or has not matured


def read(path):
    with np.load(path) as columns:
        return pd.DataFrame(dict(columns))


def in_segment(loans, segment):
    if segment == "all":
        return loans
    column, value = segment.split("=", 1)
    return loans[loans[column] == value].reset_index(drop=True)


def labelled(loans):
    return loans[loans[TARGET].notna()].astype({TARGET: int}).reset_index(drop=True)


def flagged_looks(folder, fit_monthly, fit_daily):
    """Fits once a segment, since the books of a folder share their reference."""
    job = json.loads((folder / "job.json").read_text())
    whole_reference = read(folder / "reference.npz")
    books = {name: read(folder / f"{number}.npz") for number, name in enumerate(job["books"])}
    flags = {name: [] for name in books}
    for segment in job["segments"]:
        reference = in_segment(whole_reference, segment)
        categories = [name for name in job["categories"] if name != segment.split("=")[0]]
        monthly = fit_monthly(reference, job["numbers"], categories)
        daily = fit_daily(reference, job["numbers"], categories, segment == "all") if job["daily"] else None
        for name, book in books.items():
            loans = in_segment(book, segment)
            for look in (monthly, daily) if name in job["daily"] else (monthly,):
                if len(loans):
                    flags[name] += [(segment, *flag) for flag in look(loans)]
    return flags


def main(fit_monthly, fit_daily):
    """Each `fit` gives a function from loans to the check, the variable and the month or day of each flagged look."""
    folder = Path(sys.argv[1])
    (folder / "flags.json").write_text(json.dumps(flagged_looks(folder, fit_monthly, fit_daily)))
