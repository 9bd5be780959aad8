"""The light client, installed by itself: its size, its import and one prediction."""

import json
import subprocess
import sys
from pathlib import Path

from tests.benchmarks.speed.bench import row

_PROGRAM = """
import sys, time
began = time.perf_counter()
from coverwatch_client import Client
imported = time.perf_counter() - began
import timeit
client = Client("none:", "m", cache_file=sys.argv[1])
predict = lambda: client.predict(0.031, {"region": "north-7", "term": 36})
assert predict().adjusted_pd > 0.031
print(imported, sorted(timeit.repeat(predict, number=2000, repeat=9))[4] / 2000)
"""


def measure(bench):
    """The model has two families of segments, and an adjustment is in force."""
    target, cache = bench.folder / "client", bench.folder / "thresholds.json"
    install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-build-isolation", "--target", target]
    subprocess.run([*install, Path(__file__).parents[3] / "client"], check=True)
    served = {"threshold": 0.3, "valid_from": "2021-01-01T00:00:00Z"}
    values = {"region": [f"north-{number}" for number in range(15)], "term": [36, 60]}
    families = [
        {"fields": [name], "segments": {f"{name}={one}": served for one in own}, "fallback": f"{name}={own[0]}"}
        for name, own in values.items()
    ]
    adjustment = {"id": 1, "segment": "term=36", "fields": ["term"], "odds_ratio": 1.5, "slope": 1, "pivot": 0.5}
    adjustment |= {"valid_from": "2021-01-01T00:00:00Z", "expires_at": "2121-01-01T00:00:00Z"}
    cache.write_text(json.dumps([{"model": "m", "as_of": None, "families": families, "adjustments": [adjustment]}, 0]))
    run = [sys.executable, "-S", "-c", _PROGRAM, cache]
    runs = [subprocess.run(run, cwd=target, capture_output=True, check=True).stdout.split() for _ in range(5)]
    imported, predicted = (sorted(map(float, times))[2] for times in zip(*runs, strict=True))
    megabytes = sum(file.stat().st_size for file in target.rglob("*") if file.is_file()) / 1e6
    yield row("The client, installed", f"{megabytes:.2f} MB", "", "2 MB", megabytes < 2)
    yield row("Importing it", f"{1e3 * imported:.0f} ms", "", "100 ms", imported < 0.1)
    yield row("One prediction", f"{1e6 * predicted:.0f} \u00b5s", "", "50 \u00b5s", predicted < 50e-6)
