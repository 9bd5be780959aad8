"""Cost and memory with UUIDs for ids, which touch every page of the indexes."""

from tests.benchmarks.speed.bench import row
from tests.benchmarks.speed.scale import base_cost, cost, size_rows


def measure(bench):
    base, small = base_cost(bench), cost(bench, "uuids", bench.scenario, random_ids=True)
    beside = f"rising ids, {base}: {small.total / base.total:.2f} times"
    yield row(f"Cost per event at {small.loans:,} loans with UUIDs", str(small), beside)
    large = cost(bench, "many_uuids", bench.scenario, bench.options.times or 10, random_ids=True)
    yield from size_rows(large, small, " with UUIDs")
