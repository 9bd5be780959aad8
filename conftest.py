import gc
import os
from collections import Counter

# Set before NumPy loads. Idle threads of OpenMP and BLAS spin, and take the cores from other tests.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
gc.set_threshold(200_000, 10, 10)  # as the command line does

FIXTURE_MODULES = ("tests.support.kafka_fixtures", "tests.support.fixtures")

# A test gets each marker whose fixtures it uses, directly or through other fixtures.
MARKED_FIXTURES = {
    "broker": {"kafka", "own_broker", "broker_installed"},
    "browser": {"browser"},
    "database": {"postgres"},
}
# These start first, so that no worker is left alone with one of them at the end.
LONGEST = (
    "tests/faults/test_workers.py",
    "tests/app/demo/",
    "tests/monitor/signals/test_detection.py",
    "tests/faults/",
    "tests/acceptance/",
    "tests/app/analysis/",
    "tests/compatibility/",
    "tests/streaming/processing/",
    "tests/streaming/daemon/",
)


def pytest_configure(config):
    # The process that only hands tests to workers would keep them waiting for seconds while it imported these.
    if not config.getoption("numprocesses", None):
        for module in FIXTURE_MODULES:
            config.pluginmanager.import_plugin(module)


def pytest_itemcollected(item):
    for marker, fixtures in MARKED_FIXTURES.items():
        if fixtures.intersection(item.fixturenames):
            item.add_marker(marker)


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: [not item.nodeid.startswith(path) for path in LONGEST])


def pytest_collection_finish():
    gc.freeze()  # the libraries' objects live to the end, so no collection need scan them


def pytest_terminal_summary(terminalreporter):
    """Say in one line for each reason how many tests were skipped. A reason says what to install or set."""
    skipped = terminalreporter.stats.get("skipped", ())
    for reason, count in Counter(report.longrepr[2].removeprefix("Skipped: ") for report in skipped).most_common():
        terminalreporter.line(f"Skipped {count}: {reason}", yellow=True)
