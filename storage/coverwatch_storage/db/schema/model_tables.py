"""The tables of models, their references, analysts' roles and browsers' sessions."""

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import ARRAY, JSONB

from coverwatch_storage.db.schema.columns import (
    BOOL,
    BYTES,
    FLOAT,
    INT,
    INTERVAL,
    TEXT,
    TIME,
    identity,
    optional,
    refers_to,
    required,
    table,
)

models = table(
    "models",
    identity(INT),
    required(TEXT, "name", "fingerprint"),
    required(JSONB(), "settings"),
    required(ARRAY(TEXT), "field_names"),
    required(JSONB(), "added_fields", default="'{}'"),
    required(INTERVAL, "horizon", "wait"),
    required(INT, "horizon_months", default="0"),
    required(TEXT, "zone", default="'UTC'"),
    required(INTERVAL, "wait_varies_by", default="'00:00:00'"),
    optional(INTERVAL, "booking_window"),
    required(BOOL, "defaults_only"),
    required(JSONB(), "stale", default="'[]'"),
    optional(JSONB(none_as_null=True), "sweep"),
    optional(TIME, "next_sweep_at"),
    required(JSONB(), "label_rhythm", default="'{}'"),
    required(BOOL, "alerts_due", default="false"),
    optional(BOOL, "has_pd", "repeated"),
    optional(TIME, "clock", "computed_to", "judged_until", "wake_at", "frozen_at", "pruned_before"),
    optional(TIME, "upgrade_clock", "upgraded_at", "as_of", "history_from", "alerts_settled_to"),
    optional(TEXT, "former_retention", "champion"),
    optional(TIME, "retention_due", "held_to", "held_until"),
    sa.UniqueConstraint("name"),
)

settings_versions = table(
    "settings_versions",
    identity(INT),
    required(TEXT, "kind", "name", "digest"),
    required(JSONB(), "holders"),
    required(TIME, "stored_at", default="now()"),
    optional(TEXT, "reference_digest"),
    optional(JSONB(none_as_null=True), "settings"),
    sa.Index("settings_versions_by_name", "kind", "name"),
)

model_references = table(
    "model_references",
    identity(INT),
    refers_to("models", "model_id"),
    required(BOOL, "population_only"),
    required(TEXT, "digest", "recorded_by"),
    required(TIME, "recorded_at", default="now()"),
    optional(TIME, "valid_from", "learn_until"),
    optional(TEXT, "source", "reason", "origin"),
    sa.UniqueConstraint("model_id", "valid_from", postgresql_nulls_not_distinct=True),
)

reference_rows = table(
    "reference_rows",
    required(INT, "reference_id", "row_number"),
    required(FLOAT, "pd"),
    required(BOOL, "accepted"),
    required(TEXT, "attributes"),
    optional(TIME, "scored_at", "observed_at", "defaulted_at", "arrears_at"),
    optional(BOOL, "is_default"),
    optional(FLOAT, "value", "weight"),
    optional(BYTES, "id_hash"),
    optional(TEXT, "no_loan", "excluded"),
    sa.PrimaryKeyConstraint("reference_id", "row_number"),
)

analysts = table("analysts", required(TEXT, "role"), required(BOOL, "loan_level"), sa.PrimaryKeyConstraint("role"))

sessions = table("sessions", required(BYTES, "digest"), required(TIME, "expires_at"), sa.PrimaryKeyConstraint("digest"))
