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
    "tests/streaming/sources/",
)
# These are left to `make test-long`, so that CI ends within 20 minutes: the slow simulations of the engine, any change
# to whose figures CI sees in the engine's record, and one more case of a kind that another test covers.
SIMULATIONS = ("tests/monitor/alerting/", "tests/monitor/engine/test_proofs.py", "tests/monitor/signals/")
LONG = (
    "tests/acceptance/test_incident_sizes.py",
    "tests/app/analysis/test_diagnosing_incidents.py::test_it_names_the_pocket",
    "tests/app/analysis/test_diagnosing_incidents.py::test_the_daemon_names_the_driver",
    "tests/app/demo/test_demo.py::test_on_kafka",
    "tests/deploy/test_confined_run.py::test_the_image_gives_its_first_figures",
    "tests/faults/test_outages.py::test_the_broker_down_at_start_up",
    "tests/faults/test_security.py::test_a_partition_without_a_leader",
    "tests/faults/test_workers.py::test_three_workers",
    "tests/monitor/stats/test_bounds.py",
    "tests/streaming/daemon/test_connections.py::test_stuck_model_jobs",
    "tests/streaming/daemon/test_gross_breaks.py::test_a_field_that_breaks_again",
    "tests/streaming/processing/test_label_arrivals.py::test_the_daemon_awaits",
    "tests/streaming/processing/test_settling.py::test_settling_step_by_step",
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
    if item.nodeid.startswith(LONG) or (item.nodeid.startswith(SIMULATIONS) and item.get_closest_marker("slow")):
        item.add_marker("long")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: [not item.nodeid.startswith(path) for path in LONGEST])


def pytest_collection_finish():
    gc.freeze()  # the libraries' objects live to the end, so no collection need scan them


def pytest_terminal_summary(terminalreporter):
    """Say in one line for each reason how many tests were skipped. A reason says what to install or set."""
    skipped = terminalreporter.stats.get("skipped", ())
    for reason, count in Counter(report.longrepr[2].removeprefix("Skipped: ") for report in skipped).most_common():
        terminalreporter.line(f"Skipped {count}: {reason}", yellow=True)
