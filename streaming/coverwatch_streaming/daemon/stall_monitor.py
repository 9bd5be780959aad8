"""Noticing that a model's figures no longer advance although there is work to do.

It goes by what is committed, so it does not matter which worker does the work, or whether that fails or hangs.
"""

import logging

from coverwatch_monitor.alerting.operational_incidents import STALLED
from coverwatch_storage.alerting.alerts import end_stuck_lock_holder, try_lock_alerts
from coverwatch_storage.alerting.operational_alerts import OperationalAlert, fire, firing_variables, resolve
from coverwatch_storage.alerting.pending_work import longest_wait, oldest_batch
from coverwatch_storage.db.connection import Connection, Database
from coverwatch_storage.models.records import Model, load_model
from coverwatch_streaming.daemon.watermark import candidate_clock, seconds_until_work
from coverwatch_streaming.health import Health
from coverwatch_streaming.processing.pacing import is_sweep_due
from coverwatch_streaming.processing.runner import has_unfinished_work

log = logging.getLogger(__name__)

# Three checks. On top of `max_lag`, it lets an alert on the topics come first if they are the cause.
_LEEWAY_SECONDS = 30


def watch_progress(database: Database, health: Health, name: str) -> float | None:
    """Fire or resolve the alert on a stalled model, and note its state in the worker's health.

    If no work is waiting, return the seconds until some will be, should no event come.
    """
    with database.session() as connection:
        model = load_model(connection, name)
        patience, work = (
            model.settings.max_lag_seconds + _LEEWAY_SECONDS,
            _pending_work(connection, model),
        )
        waited = longest_wait(connection, model.id, work, _LEEWAY_SECONDS)
        health.is_stalled[name] = waited > patience
        if waited <= patience:
            resolve(connection, model.id, STALLED, "")
            return None if work else seconds_until_work(model)
        if end_stuck_lock_holder(connection, model.id, _LEEWAY_SECONDS):
            log.warning("%s: ended a database connection that kept its alerts from being sent", name)
        message = _describe(model, health.track(f"advancing {name}").problem)
        with connection.transaction():
            if try_lock_alerts(connection, model.id):  # its holder may hang too, and is then ended at a later check
                fire(connection, model.id, STALLED, "", OperationalAlert("critical", message, waited, patience))
    return None


def _pending_work(connection: Connection, model: Model) -> dict[str, str]:
    """Return each kind of work that is waiting, with a mark that changes whenever some of it is done."""
    work, swept = {}, model.sweep and model.sweep.seconds
    if has_unfinished_work(model):
        work["figures"] = f"{model.computed_to} {model.awaits_sweep and swept}"
    if is_sweep_due(model):
        work["restatement"] = f"{model.next_sweep_at} {swept}"
    # The clock waits for other work, which is judged above.
    if "figures" not in work and candidate_clock(connection, model) and not _awaits_topics(connection, model):
        work["clock"] = f"{model.clock} {oldest_batch(connection, model.id)}"
    return work


def _awaits_topics(connection: Connection, model: Model) -> bool:
    """Return whether another alert says why the clock stands still. It does not end a stall that came before it."""
    is_explained = any(firing_variables(connection, model.id, signal) for signal in ("lag", "feed_unreachable"))
    return is_explained and not firing_variables(connection, model.id, STALLED)


def _describe(model: Model, problem: str | None) -> str:
    reached = "There are none yet"
    if model.computed_to is not None:
        reached = f"They stand at {model.settings.calendar.describe(model.computed_to)}"
    cause = "No attempt has failed on the worker that reports this, so one may hang, or a command may hold the model."
    if problem is not None:
        cause = f"The last attempt failed: {problem.rstrip('.')}."
    return (
        f"The figures have made no progress for over {model.settings.max_lag}, so drift would go unnoticed. "
        f"{reached}. {cause} Read the workers' logs. Restart a worker that hangs; if one keeps failing, run "
        "`coverwatch verify --repair`."
    )
