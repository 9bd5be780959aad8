"""Cost and memory with a hundred times the segments."""

from dataclasses import replace

from tests.benchmarks.speed.bench import row
from tests.benchmarks.speed.scale import base_cost, cost


def measure(bench):
    base, wide = base_cost(bench), cost(bench, "wide", replace(bench.scenario, regions=1000, products=999))
    ratio = wide.computing / base.computing
    ours, beside = (f"{one.computing:.1f} µs an event ({one.computing_cpu:.1f} of CPU)" for one in (wide, base))
    beside = f"with 20, {beside}: {ratio:.2f} times ({wide.computing_cpu / base.computing_cpu:.2f} in CPU)"
    yield row("The engine and its writes with 2,000 segments", ours, beside, "3", ratio <= 3)
    ratio = wide.total / base.total
    yield row("Cost per event with 2,000 segments", str(wide), f"with 20: {base}; {ratio:.2f} times", "2", ratio <= 2)
    yield row("The daemon's peak memory with 2,000 segments", f"{wide.daemon_megabytes:.0f} MB")
    yield row("Bytes stored per loan with 2,000 segments", f"{wide.bytes_per_loan:,.0f}")
