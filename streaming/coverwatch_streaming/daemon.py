"""The daemon: one consumer thread, and scheduled jobs that advance the models and deliver alerts."""

import logging
import threading
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from apscheduler.executors.pool import ThreadPoolExecutor
from apscheduler.schedulers.background import BackgroundScheduler
from kafka.errors import KafkaError

from coverwatch_monitor.errors import PassingFault, UsageError
from coverwatch_monitor.settings import ModelSettings
from coverwatch_storage.database import Database
from coverwatch_storage.migrate import migrate
from coverwatch_storage.models import Model, find_model
from coverwatch_streaming.delivery.courier import Courier
from coverwatch_streaming.delivery.messages import enqueue_notifications
from coverwatch_streaming.faults import Attempts
from coverwatch_streaming.kafka.clients import new_consumer
from coverwatch_streaming.kafka.cluster import Cluster
from coverwatch_streaming.kafka.ingestion import Ingestion
from coverwatch_streaming.kafka.reader import Reader
from coverwatch_streaming.kafka.settings import KafkaSettings
from coverwatch_streaming.registration import register
from coverwatch_streaming.timekeeper import Timekeeper

log = logging.getLogger(__name__)

# An alert waits for one tick to advance and one to be delivered.
_TICK_SECONDS = 0.5
_ENQUEUE_SECONDS = 2
_CLOSE_MS = 3000


class Daemon:
    def __init__(
        self,
        database: Database,
        kafka: KafkaSettings,
        models: Mapping[str, ModelSettings],
        folder: Path,
        stopping: threading.Event,
    ) -> None:
        self._database, self._kafka, self._settings, self._folder = database, kafka, dict(models), folder
        self._cluster = Cluster(kafka)
        self.stopping = stopping
        self.attempts: list[Attempts] = []

    def run(self) -> None:
        """Work until `stopping` is set; then finish what is under way, and leave the group."""
        if not self._start():
            return
        courier = Courier(self._database, self.stopping)
        scheduler = self._scheduler(courier)
        scheduler.start()
        log.info("monitoring %s", ", ".join(self._settings))
        try:
            self._consume()
        finally:
            self.stopping.set()
            scheduler.shutdown()
            courier.join()
            self._cluster.close()
        log.info("stopped")

    def _start(self) -> bool:
        """Wait for Postgres, then store the settings. Wrong settings are fatal only if no model is left."""
        starting = self._track("starting")
        while not self.stopping.wait(starting.pause_seconds):
            try:
                migrate(self._database)
                for name in list(self._settings):
                    self._register(name)
                starting.succeeded()
                return True
            except PassingFault as fault:
                with starting.attempt():
                    raise fault from None
        return False

    def _register(self, name: str) -> None:
        try:
            register(self._database, name, self._settings[name], self._folder)
        except UsageError as error:
            del self._settings[name]
            if not self._settings:
                raise
            log.error("the model %s is not monitored: %s", name, error)

    def _scheduler(self, courier: Courier) -> BackgroundScheduler:
        jobs: dict[str, tuple[Callable[[], None], float]] = {
            "delivery": (courier.dispatch, _TICK_SECONDS),
            "queueing notifications": (self._enqueue, _ENQUEUE_SECONDS),
        }
        for name in self._settings:
            jobs[f"advancing {name}"] = (
                Timekeeper(self._database, self._cluster, name, self.stopping).tick,
                _TICK_SECONDS,
            )
        # A thread for each job, so that one model's backlog delays no other. The jobs live in memory;
        # workers agree through locks in Postgres.
        scheduler = BackgroundScheduler(
            timezone=UTC,
            executors={"default": ThreadPoolExecutor(len(jobs))},
            job_defaults={"coalesce": True, "max_instances": 1, "misfire_grace_time": None},
        )
        for activity, (job, seconds) in jobs.items():
            guarded = partial(_run_job, job, self._track(activity))
            scheduler.add_job(guarded, "interval", seconds=seconds, name=activity, next_run_time=datetime.now(UTC))
        return scheduler

    def _enqueue(self) -> None:
        with self._database.session() as connection:
            for name in self._settings:
                enqueue_notifications(connection, name)

    def _consume(self) -> None:
        consuming = self._track("consuming")
        while not self.stopping.wait(consuming.pause_seconds):
            with consuming.attempt():
                ingestion = Ingestion(self._database, self._stored_models())
                consumer = new_consumer(self._kafka)
                try:
                    consuming.succeeded()
                    Reader(consumer, self._cluster, ingestion, 2 * self._kafka.session_timeout_seconds).run(
                        self.stopping
                    )
                except KafkaError as error:
                    raise PassingFault(f"the Kafka consumer failed: {error!r}") from None
                finally:
                    consumer.close(autocommit=False, timeout_ms=_CLOSE_MS)

    def _stored_models(self) -> list[Model]:
        """Read anew for each consumer, since the database may have been restored from an older backup."""
        migrate(self._database)
        with self._database.session() as connection:
            stored = {name: find_model(connection, name) for name in self._settings}
        return [
            model or register(self._database, name, self._settings[name], self._folder)
            for name, model in stored.items()
        ]

    def _track(self, activity: str) -> Attempts:
        self.attempts.append(Attempts(activity))
        return self.attempts[-1]


def _run_job(job: Callable[[], None], attempts: Attempts) -> None:
    if not attempts.pause_seconds:
        with attempts.attempt():
            job()
