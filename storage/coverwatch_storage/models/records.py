"""A model's row: its settings, its clock and how far its figures have got."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import datetime

import msgspec
from psycopg.errors import LockNotAvailable
from psycopg.types.json import Jsonb

from coverwatch_monitor.alerting.label_rhythm import LabelRhythm
from coverwatch_monitor.errors import NotFound, UsageError
from coverwatch_monitor.settings.calendar import MONTHS_VARY_BY
from coverwatch_monitor.settings.fingerprint import fingerprint_of
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import BEGINNING, NEVER, to_micros
from coverwatch_storage.db.connection import Connection, optional_datetime, optional_micros
from coverwatch_storage.db.core import sa, schema
from coverwatch_storage.models.field_names import FieldNames
from coverwatch_storage.models.horizons import postgres_zone
from coverwatch_storage.models.retention_delay import delay_if_shortened

# Stands in for the fingerprint until the frozen state has been rebuilt on another reference.
REFERENCE_REPLACED = ""


class Sweep(msgspec.Struct):
    """One pass of restatement, from the earliest stale step towards the clock."""

    clock: int  # the model's clock when it began
    is_urgent: bool = False  # whether new periods and alerts wait for it
    first: int = NEVER  # the earliest step that it has restated
    reached: int = BEGINNING  # steps up to here that are stale wait for the next sweep
    seconds: float = 0  # spent on it so far
    causes_behind: list[str] = []  # why those steps are stale
    newest_label: int | None = None  # when it began


@dataclass
class Model:
    """A model's settings and progress. Change it only under `model_lock`, and store it with `save_progress`."""

    id: int
    name: str
    settings: ModelSettings
    fingerprint: str
    field_names: FieldNames
    stale: list[tuple[int, int]]  # spans of steps that must be recomputed
    alerts_due: bool  # whether the alerts must be reconciled with the results
    frozen_at: int  # results up to here are final
    pruned_before: int  # retention deletes the loans scored before this
    history_from: int  # scores before this are strays, and count in no figure
    as_of: int | None  # a clock that an operator gave, which holds whatever the ledger has
    clock: int | None
    computed_to: int | None
    wake_at: int | None  # the engine has nothing to do until the clock reaches this
    sweep: Sweep | None = None  # the one under way
    next_sweep_at: int | None = None  # in wall time
    label_rhythm: LabelRhythm = field(default_factory=LabelRhythm)
    alerts_settled_to: int = BEGINNING  # the stored alerts follow the alert changes before this
    champion: str | None = None  # if it is a challenger without labels: the model whose labels serve it

    @property
    def awaits_sweep(self) -> bool:
        """Return whether new periods and alerts wait until the past is restated."""
        return self.sweep is not None and self.sweep.is_urgent

    @property
    def judged_until(self) -> int:
        """Return the time before which all scored loans have had their outcomes evaluated."""
        if self.computed_to is None:
            return BEGINNING
        return self.settings.calendar.start(self.settings.first_unjudged(self.computed_to))

    @property
    def closed_until(self) -> int:
        """Return the end of the last period that has been computed."""
        calendar = self.settings.calendar
        return BEGINNING if self.computed_to is None else calendar.start(calendar.index(self.computed_to))


@contextmanager
def model_lock(connection: Connection, name: str, *, wait_seconds: float | None = None) -> Iterator[bool]:
    """Take the lock for changing a model's results, and yield whether it was taken within `wait_seconds`.

    The lock belongs to the session, so a snapshot can begin inside it.
    """
    key = "hashtext('coverwatch.model'), hashtext(%s)"
    function = "pg_advisory_lock" if wait_seconds is None else "pg_try_advisory_lock"
    held = connection.execute(f"SELECT {function}({key})", [name]).fetchall() != [(False,)]
    if not held and wait_seconds:
        with suppress(LockNotAvailable), connection.transaction():
            connection.execute("SELECT set_config('lock_timeout', %s, true)", [f"{wait_seconds}s"])
            connection.execute(f"SELECT pg_advisory_lock({key})", [name])
            held = True
    yield held  # after an error the session is closed, and the lock with it
    if held:
        connection.execute(f"SELECT pg_advisory_unlock({key})", [name])


def model_names(connection: Connection) -> list[str]:
    return list(connection.run(sa.select(schema.models.c.name).order_by("name")).scalars())


def row_versions(connection: Connection) -> dict[str, str]:
    """Return, in order of name, a mark for each model that changes whenever its row is written."""
    return dict(connection.execute("SELECT name, concat_ws(' ', tableoid, id, xmin) FROM coverwatch.models ORDER BY 1"))


def find_model(connection: Connection, name: str) -> Model | None:
    """Return the named model, or None."""
    row = connection.run(schema.models.select().filter_by(name=name)).first()
    if row is None:
        return None
    return Model(
        id=row.id,
        name=name,
        settings=msgspec.convert(row.settings, ModelSettings),
        fingerprint=row.fingerprint,
        field_names=FieldNames(row.field_names, row.added_fields),
        stale=[(first, last) for first, last in row.stale],
        alerts_due=row.alerts_due,
        frozen_at=BEGINNING if row.frozen_at is None else to_micros(row.frozen_at),
        pruned_before=BEGINNING if row.pruned_before is None else to_micros(row.pruned_before),
        history_from=BEGINNING if row.history_from is None else to_micros(row.history_from),
        as_of=optional_micros(row.as_of),
        clock=optional_micros(row.clock),
        computed_to=optional_micros(row.computed_to),
        wake_at=optional_micros(row.wake_at),
        sweep=msgspec.convert(row.sweep, Sweep | None),
        next_sweep_at=optional_micros(row.next_sweep_at),
        label_rhythm=msgspec.convert(row.label_rhythm, LabelRhythm),
        alerts_settled_to=BEGINNING if row.alerts_settled_to is None else to_micros(row.alerts_settled_to),
        champion=row.champion,
    )


def load_model(connection: Connection, name: str) -> Model:
    """Return the named model, or raise NotFound."""
    model = find_model(connection, name)
    if model is None:
        known = ", ".join(model_names(connection)) or "none yet"
        raise NotFound(f"the database has no model {name!r} (it has: {known}); `replay` or `run` adds a model")
    return model


def store_settings(connection: Connection, name: str, settings: ModelSettings) -> Model:
    """Add the model or replace its settings. If they affect results, the engine's next run recomputes them."""
    if (old := find_model(connection, name)) is not None:
        _check_same_task(connection, old, settings)
        delay_if_shortened(connection, old.id, name, old.settings.retention, settings.retention)
    connection.execute(
        """
        INSERT INTO coverwatch.models AS m (
            name, settings, fingerprint, field_names, horizon_months, horizon, zone, wait, wait_varies_by,
            defaults_only, booking_window
        )
        VALUES (
            %s, %s, %s, %s, %s, make_interval(secs => %s), %s, make_interval(secs => %s), make_interval(secs => %s), %s,
            make_interval(secs => %s)
        )
        ON CONFLICT (name) DO UPDATE SET
            settings = excluded.settings, horizon = excluded.horizon, wait = excluded.wait,
            horizon_months = excluded.horizon_months, zone = excluded.zone, wait_varies_by = excluded.wait_varies_by,
            defaults_only = excluded.defaults_only, booking_window = excluded.booking_window,
            added_fields = m.added_fields || (
                SELECT coalesce(jsonb_object_agg(field, NULL::bigint), '{}') FROM unnest(excluded.field_names) field
                WHERE field <> ALL (m.field_names)
            ),
            field_names = m.field_names || ARRAY(
                SELECT field FROM unnest(excluded.field_names) field WHERE field <> ALL (m.field_names)
            )
        """,
        [
            name,
            Jsonb(msgspec.to_builtins(settings)),
            fingerprint_of(settings),
            list(settings.attributes),
            settings.horizon_span.months,
            settings.horizon_span.micros / 1e6,
            postgres_zone(settings),
            settings.wait_micros / 1e6,
            MONTHS_VARY_BY / 1e6 if settings.wait.months else 0,
            settings.label_feed == "defaults_only",
            settings.booking_micros and settings.booking_micros / 1e6,
        ],
    )
    return load_model(connection, name)


def _check_same_task(connection: Connection, old: Model, settings: ModelSettings) -> None:
    """Refuse a change of task or outputs once events are stored, since it would change their meaning."""
    before, now = ((each.task, each.conformal.stored_outputs) for each in (old.settings, settings))
    ledger = (table.select().filter_by(model_id=old.id) for table in (schema.scores, schema.labels))
    if before != now and any(map(connection.exists, ledger)):
        raise UsageError(
            f"the stored events of {old.name} are for another task, method or order of classes: "
            "undo that change, give the model a new name, or clear them with `coverwatch reset`"
        )


def save_progress(connection: Connection, model: Model) -> None:
    """Store the model's fingerprint, clock and progress."""
    connection.run(
        schema.models.update()
        .filter_by(id=model.id)
        .values(
            fingerprint=model.fingerprint,
            stale=model.stale,
            sweep=msgspec.to_builtins(model.sweep),
            next_sweep_at=optional_datetime(model.next_sweep_at),
            alerts_due=model.alerts_due,
            champion=model.champion,
            label_rhythm=msgspec.to_builtins(model.label_rhythm),
            alerts_settled_to=_null_at_beginning(model.alerts_settled_to),
            history_from=_null_at_beginning(model.history_from),
            as_of=optional_datetime(model.as_of),
            clock=optional_datetime(model.clock),
            computed_to=optional_datetime(model.computed_to),
            wake_at=optional_datetime(model.wake_at),
            judged_until=_null_at_beginning(model.judged_until),
            frozen_at=_null_at_beginning(model.frozen_at),
            pruned_before=_null_at_beginning(model.pruned_before),
        )
    )


def _null_at_beginning(at: int) -> datetime | None:
    return None if at == BEGINNING else optional_datetime(at)
