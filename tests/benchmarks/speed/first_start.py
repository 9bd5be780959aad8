"""What the first run after an installation pays for compiling the kernels."""

import os
from dataclasses import replace
from unittest.mock import patch

from tests.benchmarks.speed.bench import measured, row


def measure(bench):
    scenario, runs = replace(bench.scenario, days=30, loans_per_year=50_000, reference_rows=5000), []
    with patch.dict(os.environ, NUMBA_CACHE_DIR=str(bench.folder / "kernels")):
        for name in ("first", "second"):
            with bench.offline_project(name, scenario) as project:
                runs.append(measured(project, "replay", *bench.book(scenario).write(project.folder)))
    first, second = (f"{run.seconds:.1f} s ({run.cpu_seconds:.1f} s of CPU)" for run in runs)
    yield row("A small `replay`, the first after installing", first, f"the second, {second}")
