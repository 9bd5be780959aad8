"""The tables of monitoring plans, and of the record of reviews."""

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import ARRAY, JSONB

from coverwatch_storage.db.schema.columns import (
    BIGINT,
    BOOL,
    BYTES,
    FLOAT,
    INT,
    TEXT,
    TIME,
    identity,
    optional,
    refers_to,
    required,
    result_table,
    table,
)
from coverwatch_storage.db.schema.result_tables import alert_change_columns

plan_versions = table(
    "plan_versions",
    identity(INT),
    refers_to("models", "model_id"),
    optional(TIME, "valid_from"),
    optional(JSONB(none_as_null=True), "plan"),
    required(TIME, "set_at", default="now()"),
)

plan_status = result_table(
    "plan_status",
    required(TIME, "month_start"),
    required(TEXT, "plan", "measure", "status"),
    required(FLOAT, "amber", "red"),
    optional(TEXT, "reason", "subject"),
    optional(FLOAT, "value", "low", "high"),
    optional(BOOL, "could_be_noise"),
    optional(BIGINT, "n"),
    optional(TIME, "scored_from", "scored_until"),
    sa.Index("plan_breaches", "model_id", postgresql_where="((status = 'red'::text) AND (NOT could_be_noise))"),
    by_segment=True,
)

plan_answers = table(
    "plan_answers",
    required(INT, "model_id"),
    required(TIME, "at"),
    required(TEXT, "query"),
    optional(FLOAT, "value"),
    optional(TEXT, "problem"),
    sa.Index("plan_answers_model_id_at_idx", "model_id", "at"),
)

plan_changes = result_table("plan_changes", *alert_change_columns())

clock_moves = table(
    "clock_moves",
    required(INT, "model_id"),
    required(TIME, "moved_from", "moved_to", "moved_at"),
    sa.Index("clock_moves_model_id_moved_to_idx", "model_id", "moved_to"),
)

comments = table(
    "comments",
    identity(INT),
    required(TEXT, "period", "text", "author"),
    required(TIME, "written_at"),
    optional(TEXT, "model", "withdrawn_by"),
    optional(TIME, "withdrawn_at"),
)

action_items = table(
    "action_items",
    identity(INT),
    required(TEXT, "period", "text", "owner", "raised_by"),
    required(sa.Date(), "due"),
    required(TIME, "raised_at"),
    optional(TEXT, "model", "closed_in", "closed_by", "outcome"),
    optional(TIME, "closed_at"),
)

packs = table(
    "packs",
    identity(INT),
    required(TEXT, "period", "hash"),
    required(ARRAY(TEXT), "chosen", "models"),
    required(BYTES, "html", "xlsx"),
)

sign_offs = table(
    "sign_offs",
    refers_to("packs", "pack_id"),
    required(TEXT, "signed_by"),
    required(TIME, "signed_at"),
    optional(TEXT, "note"),
    sa.PrimaryKeyConstraint("pack_id", "signed_by"),
)
