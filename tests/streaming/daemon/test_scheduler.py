"""When the scheduler runs a job."""

import math
import queue
import threading
import time
from contextlib import closing

import pytest

from coverwatch_streaming.daemon.scheduler import Job, Scheduler
from tests.support.waiting import PATIENCE_SECONDS


@pytest.fixture
def scheduler():
    with closing(Scheduler()) as running:
        yield running


class Runs:
    """A job of a model, which notes when it runs and then rests."""

    def __init__(self, scheduler, model, rest=math.inf, seconds=0.01, **more):
        self.times, self.may_end = queue.Queue(), threading.Event()
        self.may_end.set()

        def run():
            self.times.put(time.monotonic())
            self.may_end.wait(PATIENCE_SECONDS)
            return rest

        scheduler.add(Job("advancing", run, seconds, model, **more))

    def next(self):
        return self.times.get(timeout=PATIENCE_SECONDS)

    def is_resting(self):
        time.sleep(0.1)
        return self.times.empty()


def test_a_job_without_work_rests_until_its_own_model_is_woken(scheduler):
    a, b = Runs(scheduler, "a"), Runs(scheduler, "b")
    for _ in range(2):
        assert a.is_resting()
        scheduler.wake(["a", "unknown"])
        a.next()
    assert b.is_resting()


def test_wakes_during_a_run_bring_one_more(scheduler):
    job = Runs(scheduler, "a")
    job.may_end.clear()
    scheduler.wake(["a"])
    job.next()
    for _ in range(3):
        scheduler.wake(["a"])
    job.may_end.set()
    job.next()
    assert job.is_resting()


@pytest.mark.parametrize("job", [{"rest": None, "seconds": 0.2}, {"rest": 0.2}, {"longest_rest": 0.4}])
def test_a_job_runs_again_by_itself_but_no_sooner_than_it_is_due(scheduler, job):
    runs, began = Runs(scheduler, "a", **job), time.monotonic()
    scheduler.wake(["a"])
    runs.next()
    assert runs.next() - began >= 0.2


def test_no_flood_of_wakes_shortens_the_interval_or_loses_a_job(scheduler):
    job, began = Runs(scheduler, "a", seconds=0.3), time.monotonic()
    scheduler.wake(["a"])
    job.next()
    for _ in range(5000):
        scheduler.wake(["a"])
    assert job.next() - began >= 0.3
