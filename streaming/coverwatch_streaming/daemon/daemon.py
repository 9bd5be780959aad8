"""The daemon: one consumer thread, and scheduled jobs that advance the models, watch feeds and deliver alerts."""

import logging
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial

from apscheduler.executors.pool import ThreadPoolExecutor
from apscheduler.schedulers.background import BackgroundScheduler
from kafka.errors import KafkaError

from coverwatch_monitor.errors import CoverwatchError, NotFound, TransientError
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import SECOND, parse_duration
from coverwatch_storage.db.connection import Database
from coverwatch_storage.db.migrate import migrate
from coverwatch_storage.db.wholeness import guard_against_restores, require_whole
from coverwatch_storage.db.worker_eviction import evict_frozen_workers
from coverwatch_storage.models.history import SettingsFile
from coverwatch_storage.models.records import Model, find_model, load_model
from coverwatch_storage.results.restatements import condense_log
from coverwatch_streaming.daemon.break_monitor import BreakMonitor
from coverwatch_streaming.daemon.feed_monitor import log_mistakes, watch_feeds, watch_input
from coverwatch_streaming.daemon.stall_monitor import watch_progress
from coverwatch_streaming.daemon.watermark import WatermarkTracker
from coverwatch_streaming.delivery.declared import Declared, store_declared
from coverwatch_streaming.delivery.dispatcher import OutboxDispatcher
from coverwatch_streaming.delivery.heartbeat import Heartbeat
from coverwatch_streaming.delivery.sender import Sender
from coverwatch_streaming.health import Health
from coverwatch_streaming.kafka.clients import explain_failure, new_consumer
from coverwatch_streaming.kafka.consumer import ConsumerLoop
from coverwatch_streaming.kafka.deserializer import registry_of
from coverwatch_streaming.kafka.ingestion import Ingestion, SettingsChanged
from coverwatch_streaming.kafka.metadata import ClusterMetadata
from coverwatch_streaming.kafka.routes import topics_of
from coverwatch_streaming.kafka.settings import KafkaSettings
from coverwatch_streaming.processing.registration import register
from coverwatch_streaming.runtime import now
from coverwatch_streaming.sources.polling import Access, Poller
from coverwatch_streaming.threads import JOB_THREADS

log = logging.getLogger(__name__)

# An alert waits for one tick to advance and one to be delivered.
_TICK_SECONDS = 0.5
_SUPERVISE_SECONDS = 2
_POLL_SECONDS = 1  # how often to ask whether a source is due
_NOTIFY_SECONDS = 2
_WATCH_SECONDS = 10
_VALUES_SECONDS = 6 * 3600  # a warning that still holds is logged again each time
_BREAK_SECONDS = 5
_TIDY_SECONDS = 24 * 3600
_CLOSE_MS = 3000


@dataclass(frozen=True)
class DeliveryConfig:
    """How the daemon sends notifications: the sender, the subscriptions in the settings, and the heartbeat."""

    sender: Sender
    declared: Declared
    heartbeat: Heartbeat | None


class Daemon:
    """One worker. It consumes the models' topics, polls their other sources, and runs their scheduled jobs."""

    def __init__(
        self,
        database: Database,
        kafka: KafkaSettings,
        models: Mapping[str, ModelSettings],
        file: SettingsFile,
        delivery: DeliveryConfig,
        stopping: threading.Event,
    ) -> None:
        self._delivery = delivery
        self.access: dict[str, Access] = {}  # to each model's queries and folders
        # Each with its kind of thread, and its interval in seconds.
        self.extra_jobs: dict[str, tuple[str, Callable[[], None], float]] = {}
        self._database, self._kafka, self._settings, self._file = database, kafka, dict(models), file
        # Models that this worker cannot run. It still watches them, in case no other worker runs them either.
        self.left_out: list[str] = []
        self._only_watched: dict[str, ModelSettings] = {}  # those of them that the database has
        self._removed: set[str] = set()
        self._cluster, self._registry, self._stopping = ClusterMetadata(kafka), registry_of(kafka), stopping
        self.health = Health()

    def run(self) -> None:
        """Work until `stopping` is set; then finish what is under way, and leave the group."""
        dispatcher = OutboxDispatcher(self._database, self._delivery.sender, self._stopping)
        # The jobs live in memory; workers agree through locks in Postgres.
        scheduler = BackgroundScheduler(
            timezone=UTC,
            executors={kind: ThreadPoolExecutor(threads) for kind, threads in JOB_THREADS.items()},
            job_defaults={"coalesce": True, "max_instances": 1, "misfire_grace_time": None},
        )
        # First of all, since starting may need a lock that a frozen worker holds.
        self._schedule(scheduler, "worker", "supervising", self._supervise, _SUPERVISE_SECONDS)
        scheduler.start()
        try:
            if self._start():
                self._schedule_monitoring(scheduler, dispatcher)
                log.info("monitoring %s", ", ".join(self._settings))
                self._consume()
        finally:
            self._stopping.set()
            scheduler.shutdown()
            dispatcher.join()
            self._cluster.close()
        log.info("stopped")

    def _start(self) -> bool:
        """Wait for Postgres, then store the settings."""
        starting = self.health.track("starting")
        while not self._stopping.wait(starting.pause_seconds):
            try:
                migrate(self._database)
                with self._database.session() as connection:
                    require_whole(connection)
                for name in list(self._settings):
                    self._register(name)
                self._declare_subscriptions()
                with self._database.session() as connection:
                    stored = filter(None, (find_model(connection, name) for name in self.left_out))
                    self._only_watched = {model.name: model.settings for model in stored}
            except TransientError as fault:
                starting.failed(fault)
            else:
                self._database.guard = guard_against_restores
                starting.succeeded()
                return True
        return False

    def _register(self, name: str) -> None:
        """Store a model's settings and reference. A failure is fatal only if no other model is left."""
        try:
            register(self._database, name, self._settings[name], self._file, "run")
        except CoverwatchError as error:
            if isinstance(error, TransientError) or len(self._settings) == 1:
                raise
            del self._settings[name]
            self.left_out.append(name)
            self.health.track(f"advancing {name}")  # shows in the metrics as not working
            log.error("the model %s is not monitored: %s", name, error)

    def _schedule_monitoring(self, scheduler: BackgroundScheduler, dispatcher: OutboxDispatcher) -> None:
        self._schedule(scheduler, "worker", "delivery", dispatcher.dispatch, _TICK_SECONDS)
        if (heartbeat := self._delivery.heartbeat) is not None:
            beat = partial(heartbeat.beat, self.health, self._delivery.sender.network, self._delivery.sender.base_url)
            self._schedule(scheduler, "worker", "the heartbeat", beat, heartbeat.seconds)
        for activity, (kind, job, seconds) in self.extra_jobs.items():
            self._schedule(scheduler, kind, activity, job, seconds)
        backlog = threading.Lock()
        for name, settings in (self._settings | self._only_watched).items():
            watermark = WatermarkTracker(self._database, self._cluster, name, self._stopping, backlog)
            # Job names are labels of the metric activity_working, so they must not change.
            self._schedule(scheduler, "notifying", f"telling of {name}", watermark.notify, _NOTIFY_SECONDS)
            interval = min(_WATCH_SECONDS, parse_duration(settings.max_lag) / SECOND / 3)
            watching = partial(watch_feeds, self._database, self._cluster, name)
            self._schedule(scheduler, "watching", f"watching {name}", watching, interval)
            if name in self._only_watched:
                continue
            self._schedule(scheduler, "advancing", f"advancing {name}", watermark.tick, _TICK_SECONDS)
            for feed in settings.polled:
                poller = Poller(self._database, name, feed, self.access[name], self.health.events, self._stopping)
                self._schedule(scheduler, "polling", f"polling {feed} of {name}", poller.tick, _POLL_SECONDS)
            self.health.is_stalled[name] = False
            guarding = partial(watch_progress, self._database, self.health, name)
            self._schedule(scheduler, "guarding", f"watching progress of {name}", guarding, interval)
            breaks = BreakMonitor(self._database, name, watermark.is_live)
            self._schedule(scheduler, "watching", f"checking scores of {name}", breaks.check, _BREAK_SECONDS)
            sampling = partial(watch_input, self._database, name)
            self._schedule(
                scheduler, "watching", f"sampling {name}", sampling, parse_duration(settings.max_lag) / SECOND
            )
            values = partial(log_mistakes, self._database, name)
            self._schedule(scheduler, "watching", f"checking values of {name}", values, _VALUES_SECONDS)
            self._schedule(scheduler, "watching", f"tidying {name}", partial(self._tidy, name), _TIDY_SECONDS)

    def _tidy(self, name: str) -> None:
        with self._database.session() as connection:
            condense_log(connection, load_model(connection, name).id)

    def _schedule(
        self, scheduler: BackgroundScheduler, kind: str, activity: str, job: Callable[[], None], seconds: float
    ) -> None:
        guarded = partial(self._run_job, activity, job)
        scheduler.add_job(
            guarded, "interval", seconds=seconds, name=activity, executor=kind, next_run_time=datetime.now(UTC)
        )

    def _run_job(self, activity: str, job: Callable[[], None]) -> None:
        self.health.beat("scheduler")
        backoff = self.health.track(activity)
        if not backoff.pause_seconds and not self._stopping.is_set():
            with backoff.attempt():
                try:
                    with self.health.running(activity):
                        job()
                except NotFound:  # the jobs of a removed model have nothing to do
                    if not any(activity.endswith(f" {name}") for name in (*self._removed, *self._only_watched)):
                        raise

    def _declare_subscriptions(self) -> None:
        with self._database.session() as connection:
            store_declared(connection, self._delivery.declared, now(), only=True)

    def _supervise(self) -> None:
        with self._database.session() as connection:
            if ended := evict_frozen_workers(connection, self._kafka.session_timeout_seconds + 2 * _SUPERVISE_SECONDS):
                log.warning("ended %d database connections of a frozen worker", ended)

    def _consume(self) -> None:
        consuming = self.health.track("consuming")
        while not self._stopping.wait(consuming.pause_seconds):
            self.health.beat("consumer")
            with consuming.attempt():
                ingestion = Ingestion(self._database, self._stored_models(), self.health.events, self._registry)
                if not ingestion.routes and not any(map(topics_of, self._settings.values())):
                    self._consumer_works()
                    self._stopping.wait(_WATCH_SECONDS)
                    continue
                if not ingestion.routes:
                    raise TransientError("none of this worker's models has topics any more: update its settings")
                consumer = new_consumer(self._kafka)
                self.health.consumers_built += 1
                stall_seconds = 2 * self._kafka.session_timeout_seconds
                try:
                    schemas = self.health.track("fetching schemas")
                    loop = ConsumerLoop(
                        consumer, self._cluster, ingestion, stall_seconds, self._consumer_works, schemas
                    )
                    loop.run(self._stopping)
                except SettingsChanged as change:
                    log.info("%s: reading on with those", change)
                except KafkaError as error:
                    raise TransientError(explain_failure(self._kafka, error)) from None
                finally:
                    consumer.close(autocommit=False, timeout_ms=_CLOSE_MS)

    def _consumer_works(self) -> None:
        self.health.beat("consumer")
        self.health.track("consuming").succeeded()

    def _stored_models(self) -> list[Model]:
        """Load the models for a new consumer. Register any that a restore from an older backup has removed."""
        with self._database.session() as connection:
            stored = {name: find_model(connection, name) for name in self._settings}
            store_declared(connection, self._delivery.declared, now(), only=False)
        for name in (name for name, model in stored.items() if model is None):
            try:
                register(self._database, name, self._settings[name], self._file, "run")
            except NotFound as error:
                if name not in self._removed:
                    log.warning("the model %s is not monitored: %s", name, error)
                self._removed.add(name)
                self.health.is_stalled.pop(name, None)
        with self._database.session() as connection:
            return [model for name in self._settings if (model := find_model(connection, name))]
