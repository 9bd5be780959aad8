"""The daemon: one consumer thread, and scheduled jobs that advance the models, watch feeds and deliver alerts."""

import logging
import math
import threading
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

from kafka.errors import KafkaError

from coverwatch_monitor.errors import CoverwatchError, NotFound, TransientError
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_storage.db.changes import EVERY_MODEL, listening
from coverwatch_storage.db.connection import Database
from coverwatch_storage.db.migrate import migrate
from coverwatch_storage.db.wholeness import guard_against_restores, require_whole
from coverwatch_storage.db.worker_eviction import evict_frozen_workers
from coverwatch_storage.models.history import SettingsFile
from coverwatch_storage.models.records import Model, find_model, load_model
from coverwatch_storage.results.restatements import condense_log
from coverwatch_streaming.daemon.break_monitor import BreakMonitor
from coverwatch_streaming.daemon.feed_monitor import log_mistakes, survey_topics, watch_feeds, watch_input
from coverwatch_streaming.daemon.scheduler import Job, Scheduler
from coverwatch_streaming.daemon.stall_monitor import watch_progress
from coverwatch_streaming.daemon.watermark import WatermarkTracker
from coverwatch_streaming.delivery.declared import Declared, store_declared
from coverwatch_streaming.delivery.dispatcher import OutboxDispatcher
from coverwatch_streaming.delivery.heartbeat import Heartbeat
from coverwatch_streaming.delivery.sender import Sender
from coverwatch_streaming.health import Health
from coverwatch_streaming.kafka.clients import explain_failure, new_consumer, slowdown
from coverwatch_streaming.kafka.consumer import ConsumerLoop
from coverwatch_streaming.kafka.deserializer import registry_of
from coverwatch_streaming.kafka.ingestion import Ingestion, SettingsChanged
from coverwatch_streaming.kafka.metadata import ClusterMetadata
from coverwatch_streaming.kafka.routes import topics_of
from coverwatch_streaming.kafka.settings import KafkaSettings
from coverwatch_streaming.processing.registration import register
from coverwatch_streaming.runtime import now
from coverwatch_streaming.sources.polling import Access, Poller

log = logging.getLogger(__name__)

# The shortest intervals between two runs of a job. An alert waits for one tick to advance and one to be delivered.
_TICK_SECONDS = 0.5
_SUPERVISE_SECONDS = 2
_POLL_SECONDS = 1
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
        self.extra_jobs: dict[str, Job] = {}  # by activity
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
        self._scheduler = Scheduler()
        try:
            # First of all, since starting may need a lock that a frozen worker holds.
            self._schedule("supervising", Job("worker", self._supervise, _SUPERVISE_SECONDS))
            if self._start():
                self._schedule_monitoring(dispatcher)
                log.info("monitoring %s", ", ".join(self._settings))
                self._consume()
        finally:
            self._stopping.set()
            self._scheduler.close()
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

    def _schedule_monitoring(self, dispatcher: OutboxDispatcher) -> None:
        # The activities' names are labels of the metric activity_working, so they must not change.
        self._schedule("delivery", Job("worker", dispatcher.dispatch, _TICK_SECONDS))
        if (heartbeat := self._delivery.heartbeat) is not None:
            beat = partial(heartbeat.beat, self.health, self._delivery.sender.network, self._delivery.sender.base_url)
            self._schedule("the heartbeat", Job("worker", beat, heartbeat.seconds))
        # If the thread that looks for stalls is held up too, the heartbeat must stop.
        self._scheduler.add(Job("guarding", partial(self.health.beat, "watching progress"), _WATCH_SECONDS))
        backlog, watched = threading.Lock(), self._settings | self._only_watched
        for name, settings in watched.items():
            for activity, job in self._jobs_of(name, settings, backlog):
                self._schedule(activity, job)
        for activity, job in self.extra_jobs.items():
            self._schedule(activity, job)
        if topics := {name: list(topics_of(one).values()) for name, one in watched.items() if topics_of(one)}:
            seconds = _WATCH_SECONDS * slowdown(len({topic for own in topics.values() for topic in own}))
            seconds = min(_watch_interval(watched[name], seconds) for name in topics)
            surveying = partial(survey_topics, self._database, self._cluster, topics, self._scheduler.wake)
            self._schedule("surveying topics", Job("watching", surveying, seconds))
        self._schedule("listening", Job("listening", partial(self._listen, watched), _TICK_SECONDS))

    def _jobs_of(self, name: str, settings: ModelSettings, backlog: threading.Lock) -> Iterator[tuple[str, Job]]:
        """Yield each of a model's activities, with its job."""
        database, interval, job = self._database, _watch_interval(settings), partial(Job, model=name)
        watermark = WatermarkTracker(database, self._cluster, name, self._stopping, backlog, self._scheduler.wake)
        yield f"telling of {name}", job("notifying", watermark.notify, _NOTIFY_SECONDS)
        yield f"watching {name}", job("watching", partial(watch_feeds, database, self._cluster, name), interval)
        if name in self._only_watched:
            return
        yield f"advancing {name}", job("advancing", watermark.tick, _TICK_SECONDS)
        for feed in settings.polled:
            poller = Poller(database, name, feed, self.access[name], self.health.events, self._stopping)
            yield f"polling {feed} of {name}", job("polling", poller.tick, _POLL_SECONDS)
        self.health.is_stalled[name] = False
        guarding = partial(watch_progress, database, self.health, name)
        yield f"watching progress of {name}", job("guarding", guarding, interval)
        breaks = BreakMonitor(database, name, watermark.is_live)
        yield f"checking scores of {name}", job("watching", breaks.check, _BREAK_SECONDS)
        # These are costly, and follow from the stored rows alone.
        after_changes = partial(job, "watching", longest_rest=math.inf)
        yield f"sampling {name}", after_changes(partial(watch_input, database, name), settings.max_lag_seconds)
        yield f"checking values of {name}", after_changes(partial(log_mistakes, database, name), _VALUES_SECONDS)
        yield f"tidying {name}", job("watching", partial(self._tidy, name), _TIDY_SECONDS)

    def _listen(self, models: Collection[str]) -> None:
        """Wake each model that changes. The first wake is for all, and starts their jobs."""
        try:
            with listening(self._database) as changes:
                while not self._stopping.is_set():
                    changed = changes.wait(_TICK_SECONDS)
                    self._scheduler.wake(models if EVERY_MODEL in changed else changed)
                    self.health.track("listening").succeeded()
        except CoverwatchError:
            self._scheduler.wake(models)  # each then polls, for as long as this fails
            raise

    def _tidy(self, name: str) -> None:
        with self._database.session() as connection:
            condense_log(connection, load_model(connection, name).id)

    def _schedule(self, activity: str, job: Job) -> None:
        self._scheduler.add(replace(job, run=partial(self._attempt, activity, job)))

    def _attempt(self, activity: str, job: Job) -> float | None:
        """Run a job, unless it is backing off. One that has failed does not rest."""
        self.health.beat("scheduler")
        backoff = self.health.track(activity)
        if not backoff.pause_seconds and not self._stopping.is_set():
            with backoff.attempt():
                try:
                    with self.health.running(activity):
                        return job.run()
                except NotFound:  # the jobs of a removed model have nothing to do
                    if job.model not in (*self._removed, *self._only_watched):
                        raise
        return None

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
                models, wakes = self._stored_models(), self._scheduler.wakes
                ingestion = Ingestion(self._database, models, self.health.events, self._registry, wakes)
                try:
                    if ingestion.routes:
                        self._read_topics(ingestion)
                    elif any(map(topics_of, self._settings.values())):
                        raise TransientError("none of this worker's models has topics any more: update its settings")
                    else:
                        self._follow_settings(ingestion)
                except SettingsChanged as change:
                    log.info("%s: reading on with those", change)

    def _read_topics(self, ingestion: Ingestion) -> None:
        consumer = new_consumer(self._kafka, len(ingestion.routes))
        self.health.consumers_built += 1
        stall_seconds, schemas = 2 * self._kafka.session_timeout_seconds, self.health.track("fetching schemas")
        try:
            loop = ConsumerLoop(consumer, self._cluster, ingestion, stall_seconds, self._consumer_works, schemas)
            loop.run(self._stopping)
        except KafkaError as error:
            raise TransientError(explain_failure(self._kafka, error)) from None
        finally:
            consumer.close(autocommit=False, timeout_ms=_CLOSE_MS)

    def _follow_settings(self, ingestion: Ingestion) -> None:
        """Stand in for the consumer where there are no topics, and notice a restore or changed settings as it would."""
        self._consumer_works()
        while not self._stopping.wait(_WATCH_SECONDS):
            ingestion.check({})
            with self._database.session() as connection:
                store_declared(connection, self._delivery.declared, now(), only=False)
            self._consumer_works()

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


def _watch_interval(settings: ModelSettings, longest: float = _WATCH_SECONDS) -> float:
    return min(longest, settings.max_lag_seconds / 3)
