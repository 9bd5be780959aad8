"""The layout of the engine's state and the figures of a seeded run, recorded beside ENGINE_VERSION.

`python -m tests.support.engine_record` rewrites the record, unless that version is released.
"""

import json
import math
import sys
import zlib
from pathlib import Path

import msgspec
import numpy as np
from msgspec import inspect

from coverwatch.simulation.portfolio import Drift, Scenario, simulate_reference
from coverwatch_monitor.engine.reference import Reference
from coverwatch_monitor.engine.state import State
from coverwatch_monitor.version import ENGINE_VERSION
from tests.support.releases import RELEASES
from tests.support.simulations import Run

RECORD = Path(__file__).with_suffix(".json")
SCENARIO = Scenario(
    days=420,
    reference_rows=5000,
    regions=3,
    default_rate=0.08,
    declined_share=0.2,
    horizon_days=90,
    first_default_day=10,
    drifts=(Drift(100, 4, region=0, until_day=220, utilisation_shift=1),),
)


def state_structs(kind=None, path="state"):
    """Every struct in the state, with the path of field names that leads to it."""
    kind = kind or inspect.type_info(State)
    if isinstance(kind, inspect.StructType):
        path += f"[{kind.tag}]" if kind.tag else ""
        yield path, kind
        for field in kind.fields:
            yield from state_structs(field.type, f"{path}.{field.name}")
    inner = [getattr(kind, name) for name in ("item_type", "value_type") if hasattr(kind, name)]
    for part in (*inner, *getattr(kind, "types", ()), *getattr(kind, "item_types", ())):
        yield from state_structs(part, path)


def current_record():
    rebaseline = Reference(SCENARIO.at(354), simulate_reference(SCENARIO, sample=2))
    run = Run(SCENARIO, later_references=[rebaseline], period="week", protected=("gender",)).to_maturity()
    layout = {
        f"{path}.{field.name}": type(field.type).__name__ for path, kind in state_structs() for field in kind.fields
    }
    figures = {
        f"{table}.{column}": _checksum([row[column] for row in rows])
        for table in run.figures.tables
        for rows in [run.figures.records(table)]
        for column in rows[0]
    }
    contents = msgspec.to_builtins(run.engine.state, enc_hook=lambda array: array.tolist())
    values = {name: _checksum(value) for name, value in contents.items()}
    return {"version": ENGINE_VERSION, "state": layout, "state_values": values, "figures": figures}


def differences(recorded, current):
    return [
        f"{part} {name}"
        for part in ("figures", "state", "state_values")
        for name in sorted(recorded[part].keys() | current[part].keys())
        if not _same(recorded[part].get(name), current[part].get(name))
    ]


def _checksum(value):
    """A weighted mean and not a hash, since another processor may round a logarithm differently in the last bit."""
    if isinstance(value, dict):
        return _checksum(list(value.values()))
    if isinstance(value, list | tuple):
        return float(np.dot([_checksum(item) for item in value], np.linspace(1, 2, len(value)))) / max(len(value), 1)
    if isinstance(value, str):
        return zlib.crc32(value.encode()) / 2**32
    return math.asinh(value) if value is not None and math.isfinite(value) else -0.5


def _same(one, other):
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=1e-10, abs_tol=1e-13)
    return one == other


def rewrite(path=RECORD):
    if ENGINE_VERSION in RELEASES.values():
        sys.exit(f"Engine version {ENGINE_VERSION} is released, so its record stays: raise ENGINE_VERSION first.")
    path.write_text(json.dumps(current_record(), indent=1, sort_keys=True) + "\n")


if __name__ == "__main__":
    rewrite()
