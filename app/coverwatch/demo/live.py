"""The demo on Kafka: the books are produced month by month while the daemon watches them."""

import threading
import time
from bisect import bisect_right
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from datetime import datetime
from itertools import groupby

from kafka import KafkaProducer

from coverwatch.config.loader import Config
from coverwatch.config.subscriptions import declared_subscriptions
from coverwatch.console.output import say
from coverwatch.demo.lender import Book, time_of
from coverwatch.rendering.incidents import title_of
from coverwatch.services.delivery import sender_for
from coverwatch.simulation.events import Event, produce_to_topics
from coverwatch_monitor.errors import CoverwatchError
from coverwatch_storage.db.connection import Database
from coverwatch_storage.queries import incidents as incident_queries
from coverwatch_storage.queries import models as model_queries
from coverwatch_storage.queries.alerts import is_note
from coverwatch_streaming.daemon.daemon import Daemon, DeliveryConfig
from coverwatch_streaming.kafka.clients import new_admin

# The first month includes compiling the kernels.
_PATIENCE_SECONDS = 120


def stream_books(books: Mapping[str, Book], config: Config, database: Database) -> None:
    """Run the daemon, produce the books' events month by month, and print incidents as they open and resolve."""
    stopping, delivery = threading.Event(), DeliveryConfig(sender_for(config), declared_subscriptions(config), None)
    topics: dict[str, list[Event]] = {}
    for model, book in books.items():
        settings = config.models[model]
        topics |= {str(settings.scores_topic): book.scores, str(settings.labels_topic): book.labels}
    # In order of time, as a lender sends them: a feed that ran ahead would close periods on the other.
    events = sorted(((topic, event) for topic in topics for event in topics[topic]), key=lambda sent: time_of(sent[1]))
    with closing(new_admin(config.kafka)) as admin:
        admin.create_topics({topic: {"num_partitions": 3, "replication_factor": -1} for topic in topics})
    with (
        ThreadPoolExecutor(1) as pool,
        closing(KafkaProducer(bootstrap_servers=config.kafka.bootstrap_servers)) as producer,
    ):
        daemon = pool.submit(Daemon(database, config.kafka, config.models, config.file, delivery, stopping).run)
        try:
            announced: set[tuple[int, str]] = set()
            for month, found in groupby(events, lambda sent: time_of(sent[1])[:7]):
                produce_to_topics(producer, of_month := list(found))
                _wait_for_figures(database, _last_scores(books, month), daemon)
                say(f"{month}: the daemon took in {len(of_month):,} scores and labels", "dim")
                _announce(database, announced)
        finally:
            stopping.set()


def _last_scores(books: Mapping[str, Book], month: str) -> dict[str, datetime]:
    """Return the time of each model's last score up to the end of a month, if it has one."""
    return {
        model: datetime.fromisoformat(time_of(book.scores[count - 1]))
        for model, book in books.items()
        if (count := bisect_right(book.scores, month, key=lambda score: time_of(score)[:7]))
    }


def _wait_for_figures(database: Database, reached: Mapping[str, datetime], daemon: Future[None]) -> None:
    def have_caught_up() -> bool:
        rows = model_queries.models(database, None)
        computed = {row["model"]: row["computed_to"] for row in rows if row["computed_to"] and not row["restating"]}
        return all(model in computed and computed[model] >= at for model, at in reached.items())

    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not have_caught_up():
        if daemon.done():
            daemon.result()
        if time.monotonic() > deadline:
            raise CoverwatchError("the daemon is not taking in the events: see its warnings above")
        time.sleep(0.1)


def _announce(database: Database, announced: set[tuple[int, str]]) -> None:
    for incident in incident_queries.listing(database, None, firing_only=False).records:
        number, state = incident["id"], incident["state"]
        if (number, state) not in announced and not is_note(incident):
            announced.add((number, state))
            style = "green" if state == "resolved" else "bold red"
            say(f"{state.upper()}: incident {number} in {incident['model']}: {title_of(incident)}", style, indent=2)
