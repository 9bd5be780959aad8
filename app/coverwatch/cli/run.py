"""`coverwatch run` and `coverwatch serve`."""

import logging
from functools import partial
from typing import Annotated

import typer

from coverwatch.cli.options import ConfigOption, settings_for
from coverwatch.config.loader import Config
from coverwatch.console.logs import LogFormat, configure_logging
from coverwatch.console.shutdown import stop_on_signals
from coverwatch.services.database import connect, open_database
from coverwatch_monitor.errors import UsageError
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_storage.db.worker_eviction import new_worker_name

log = logging.getLogger(__name__)


LogFormatOption = Annotated[LogFormat, typer.Option(envvar="COVERWATCH_LOG_FORMAT", help="How to write logs.")]


def run(context: typer.Context, log_format: LogFormatOption = LogFormat.text, config: ConfigOption = None) -> None:
    """Run the daemon: read the events, keep the figures current, deliver alerts and serve HTTP, until SIGTERM."""
    stopping = stop_on_signals()
    configure_logging(log_format, logging.INFO)
    found = settings_for(context, config, partial(log.warning, "%s"))
    models = _live_models(found)

    from coverwatch.config.subscriptions import declared_subscriptions
    from coverwatch.services import diagnosis_process
    from coverwatch.services.delivery import sender_for
    from coverwatch.web.application import create_app
    from coverwatch.web.server import serving
    from coverwatch_streaming.daemon.daemon import Daemon, DeliveryConfig
    from coverwatch_streaming.daemon.scheduler import Job
    from coverwatch_streaming.delivery.heartbeat import Heartbeat
    from coverwatch_streaming.kafka.certificates import broker_certificates
    from coverwatch_streaming.sources.polling import Access

    found.network.tls_context()
    broker_certificates(found.kafka).context()  # fail now on an unreadable file: retrying would not help
    delivery = DeliveryConfig(sender_for(found), declared_subscriptions(found), found.section("heartbeat", Heartbeat))
    with connect(found, new_worker_name()) as database:
        daemon = Daemon(database, found.kafka, models, found.file, delivery, stopping)
        daemon.left_out += found.broken_models
        daemon.access = {name: Access(found.folder, partial(found.source_url, name)) for name in models}
        for name in (name for name, settings in models.items() if settings.monthly_report):
            from coverwatch.reporting.schedule import CHECK_SECONDS, keep_reports_current

            reporting = partial(keep_reports_current, database, name)
            daemon.extra_jobs[f"reporting on {name}"] = Job("reporting", reporting, CHECK_SECONDS, name)
        for name in (name for name, settings in models.items() if settings.diagnose_incidents):
            diagnosing = partial(diagnosis_process.diagnose_next_incident, database, name, stopping)
            daemon.extra_jobs[f"diagnosing {name}"] = Job(
                "diagnosing", diagnosing, diagnosis_process.CHECK_SECONDS, name
            )
        with serving(create_app(database, found, daemon.health), found.http, required=False):
            daemon.run()


def serve(context: typer.Context, log_format: LogFormatOption = LogFormat.text, config: ConfigOption = None) -> None:
    """Serve the dashboard and the HTTP API alone, until SIGTERM."""
    stopping = stop_on_signals()
    configure_logging(log_format, logging.INFO)
    found = settings_for(context, config, partial(log.warning, "%s"))

    from coverwatch.web.application import create_app
    from coverwatch.web.server import serving

    with open_database(found, create=True) as database, serving(create_app(database, found), found.http):
        stopping.wait()


def _live_models(config: Config) -> dict[str, ModelSettings]:
    """Return the models that name a topic or a source, or all if none does: they then take their events over HTTP.

    A model with wrong settings is logged and left out, so that the others still run.
    """
    problems, live = dict(config.broken_models), {}
    has_feeds = any(settings.has_feeds for settings in config.models.values())
    for name, settings in config.models.items():
        if problem := settings.missing_feed():
            problems[name] = f"[models.{name}] {problem}"
        elif settings.has_feeds or not (has_feeds or config.broken_models):
            live[name] = settings
    if not live:
        raise UsageError("\n".join(problems.values()) or "the settings have no model: `coverwatch init` proposes one")
    if not has_feeds:
        log.warning("no model names a topic or a source, so events are taken only over HTTP and from `replay`")
    for name, problem in problems.items():
        log.error("the model %s is not monitored: %s", name, problem)
    return live
