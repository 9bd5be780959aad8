"""Cost and memory with thirty times the loans. It needs about 20 GB of disk."""

from tests.benchmarks.speed.scale import base_cost, cost, size_rows


def measure(bench):
    base = base_cost(bench)
    yield from size_rows(cost(bench, "largest", bench.scenario, bench.options.times or 30), base)
