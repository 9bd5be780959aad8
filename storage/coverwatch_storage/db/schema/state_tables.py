"""The tables of checkpoints, restatements, issued reports and analyses."""

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import ARRAY, JSONB

from coverwatch_storage.db.schema.columns import (
    BIGINT,
    BOOL,
    BYTES,
    BYTEWISE_TEXT,
    FLOAT,
    INT,
    TEXT,
    TIME,
    identity,
    optional,
    refers_to,
    required,
    table,
)

checkpoints = table(
    "checkpoints",
    required(INT, "model_id", "engine_version"),
    required(TIME, "at"),
    required(BYTES, "digest", "document"),
    required(ARRAY(BYTES), "arrays"),
    required(JSONB(), "settings"),
    sa.PrimaryKeyConstraint("model_id", "at"),
)

checkpoint_arrays = table(
    "checkpoint_arrays",
    required(INT, "model_id"),
    required(BYTES, "digest", "content"),
    sa.PrimaryKeyConstraint("model_id", "digest"),
)

restatements = table(
    "restatements",
    identity(BIGINT),
    refers_to("models", "model_id"),
    required(ARRAY(TEXT), "causes"),
    required(TIME, "restated_from"),
    required(BIGINT, "changed_rows", default="0"),
    required(TIME, "started_at", default="now()"),
    optional(TIME, "restated_to", "finished_at"),
    sa.Index("restatements_by_start", "model_id", "started_at"),
    sa.Index("one_open_restatement", "model_id", unique=True, postgresql_where="(finished_at IS NULL)"),
)

pending_work = table(
    "pending_work",
    required(INT, "model_id"),
    required(TEXT, "kind", "mark"),
    required(FLOAT, "waited_seconds", default="0"),
    required(TIME, "checked_at", default="now()"),
    sa.PrimaryKeyConstraint("model_id", "kind"),
)

held_rows = table(
    "held_rows",
    identity(BIGINT),
    required(INT, "model_id"),
    required(TEXT, "table_name", "content"),
    required(TIME, "after", "until"),
)

reports = table(
    "reports",
    refers_to("models", "model_id"),
    required(TEXT, "month"),
    required(ARRAY(TEXT), "conclusions"),
    required(BYTES, "html", "xlsx"),
    required(TIME, "created_at", default="now()"),
    sa.PrimaryKeyConstraint("model_id", "month"),
)

diagnoses = table(
    "diagnoses",
    refers_to("alerts", "alert_id", on_delete="CASCADE"),
    required(JSONB(), "result"),
    required(TIME, "made_at", default="now()"),
    sa.PrimaryKeyConstraint("alert_id"),
)

incident_diagnoses = table(
    "incident_diagnoses",
    refers_to("incidents", "incident_id", on_delete="CASCADE"),
    required(INT, "attempts"),
    required(TIME, "claimed_until"),
    required(TEXT, "basis", default="''"),
    required(BOOL, "is_finished", default="false"),
    optional(TEXT, "problem", "finding"),
    optional(JSONB(), "result"),
    optional(TIME, "made_at"),
    sa.PrimaryKeyConstraint("incident_id"),
)

exploration = table(
    "exploration",
    refers_to("models", "model_id"),
    required(BYTEWISE_TEXT, "loan_id"),
    required(TIME, "scored_from", "scored_to"),
    required(INT, "rank"),
    required(FLOAT, "pd", "uncertainty", "expected_loss", "expected_cost"),
    required(TIME, "made_at", default="now()"),
    sa.PrimaryKeyConstraint("model_id", "loan_id", "scored_from", "scored_to"),
)

definitions = table("definitions", required(BYTES, "digest"))
