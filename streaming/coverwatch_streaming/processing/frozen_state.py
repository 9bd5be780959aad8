"""Carrying the state that retention has frozen over to a new release or new settings."""

from coverwatch_monitor.data.acceptance import Acceptance
from coverwatch_monitor.data.results import ResultRows
from coverwatch_monitor.engine.carry_over import binned_as_text, can_continue, with_learned
from coverwatch_monitor.engine.engine import Engine
from coverwatch_monitor.engine.upgrades import start_what_is_missing, upgrade
from coverwatch_storage.alerting.acceptances import load_acceptances
from coverwatch_storage.alerting.adjustments import load_adjustments
from coverwatch_storage.alerting.alerts import firing_keys
from coverwatch_storage.db.connection import Connection
from coverwatch_storage.ledger.read import LedgerLoanSource
from coverwatch_storage.models.records import REFERENCE_REPLACED, Model
from coverwatch_storage.results import checkpoints
from coverwatch_storage.results.frozen_boundary import add_missing_impacts, align_frozen_boundary, withdraw_alerts
from coverwatch_storage.results.references import load_references
from coverwatch_streaming.processing.slices import compute_slice

_LAST_WITH_AMOUNTS_AS_TEXT = 1  # of the engine's versions
_SAMPLED_LOANS = 50_000


def carry_over_frozen_state(connection: Connection, model: Model, clock: int) -> Engine:
    """Return an engine at `frozen_at` for the present release and settings. The frozen figures stay as they are.

    It goes on from the frozen state if that is still valid. Otherwise it starts afresh on the loans that retention
    has kept, with what the frozen state had learned from its references.
    """
    version, old_settings = checkpoints.origin(connection, model.id, model.frozen_at)
    old = upgrade(checkpoints.load(connection, model.id, model.frozen_at), version, old_settings)
    add_missing_impacts(connection, model.id, old_settings)
    replaced = model.fingerprint == REFERENCE_REPLACED
    references, loans = load_references(connection, model), LedgerLoanSource(connection, model, clock)
    adjustments, recut = load_adjustments(connection, model), set[str]()
    if version <= _LAST_WITH_AMOUNTS_AS_TEXT and model.settings.features:
        kept = loans.latest_scored(model.pruned_before, model.frozen_at, _SAMPLED_LOANS, model.settings.attributes)
        recut = binned_as_text(old, old_settings, [kept, *(one.loans for one in references if one.loans is not None)])
    if can_continue(old_settings, model.settings) and not replaced and not recut:
        engine = Engine(
            model.settings, references, old, model.frozen_at, load_acceptances(connection, model), adjustments
        )
        start_what_is_missing(engine)
        withdraw_alerts(connection, model.id, model.frozen_at, keep=old.signals.firing)
        return engine

    settings = old_settings, model.settings
    references = with_learned(references, old, settings, model.pruned_before, first_replaced=replaced, recut=recut)
    acceptances = _acceptances_afresh(connection, model)
    engine = Engine(model.settings, references, None, model.pruned_before, acceptances, adjustments)
    rebuilt = ResultRows()
    # Even if no loan follows before `frozen_at`, the state must hold what was learned.
    engine.begin(model.settings.calendar.boundary_from(model.pruned_before), rebuilt)
    start_what_is_missing(engine)
    rebuilt.add("segments", list(engine.state.segments.names))
    while engine.position < model.frozen_at:
        out, _ = compute_slice(engine, loans, model.frozen_at, clock)
        for table in ("segments", "thresholds", "alert_changes"):
            rebuilt.tables.setdefault(table, []).extend(out.tables.get(table, []))
    align_frozen_boundary(connection, model.id, model.frozen_at, rebuilt)
    return engine


def _acceptances_afresh(connection: Connection, model: Model) -> list[Acceptance]:
    """Return the acceptances for a state that starts afresh, and so would find the changes accepted before its start.

    Those are accepted again as the frozen history ends, unless that has an open alert on a further change.
    """
    acceptances = load_acceptances(connection, model)
    moved = {(signal, variable) for signal, _, variable, _ in firing_keys(connection, model.id, model.frozen_at)}
    earlier = (alert for acceptance in acceptances if acceptance.at <= model.frozen_at for alert in acceptance.alerts)
    if again := tuple(alert for alert in earlier if (alert.key[0], alert.key[2]) not in moved):
        acceptances.append(Acceptance(model.frozen_at, again))
    return sorted(acceptances, key=lambda acceptance: acceptance.at)
