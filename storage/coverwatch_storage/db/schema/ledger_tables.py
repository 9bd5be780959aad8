"""The tables of ingested events."""

from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import JSONB
from sqlalchemy.types import TypeEngine

from coverwatch_monitor.settings.events import Event, Label, Score, Time, fields_of
from coverwatch_storage.db.schema.columns import (
    BIGINT,
    BOOL,
    BYTES,
    BYTEWISE_TEXT,
    FLOAT,
    INT,
    TEXT,
    TIME,
    Items,
    identity,
    optional,
    refers_to,
    required,
    table,
)

_LABEL_TIME = "COALESCE(observed_at, GREATEST(defaulted_at, arrears_at, cured_at, booked_at, closed_at))"
_TYPES: dict[type[Any], TypeEngine[Any]] = {
    Time: TIME,
    float: FLOAT,
    bool: BOOL,
    str: BYTEWISE_TEXT,
    bytes: BYTEWISE_TEXT,
}


def _columns_of(event_type: type[Event]) -> Items:
    return [sa.Column(field.name, _TYPES[field.kind], nullable=field.is_optional) for field in fields_of(event_type)]


scores = table(
    "scores",
    required(INT, "model_id"),
    _columns_of(Score),
    sa.PrimaryKeyConstraint("model_id", "loan_id"),
    sa.Index("scores_by_time", "model_id", "scored_at"),
)

# In the database it inherits from `scores`, so a query of that table includes these rows.
account_scores = table(
    "account_scores",
    required(INT, "model_id"),
    _columns_of(Score),
    sa.PrimaryKeyConstraint("model_id", "loan_id", "scored_at"),
    sa.Index("account_scores_by_time", "model_id", "scored_at"),
    sa.Index("account_scores_in_default", "model_id", "scored_at", postgresql_where=sa.text("pd >= 1")),
)

sources = table(
    "sources",
    refers_to("models", "model_id"),
    required(TEXT, "feed", "name"),
    required(JSONB(), "position", default="'{}'"),
    required(BOOL, "is_complete", default="false"),
    optional(TIME, "complete_to", "polled_at"),
    optional(TEXT, "problem"),
    sa.PrimaryKeyConstraint("model_id", "feed"),
)

unscored = table(
    "unscored",
    required(INT, "model_id"),
    required(BYTEWISE_TEXT, "loan_id"),
    required(TIME, "scored_at"),
    sa.PrimaryKeyConstraint("model_id", "loan_id", "scored_at"),
)

score_versions = table(
    "score_versions",
    required(INT, "model_id"),
    _columns_of(Score),
    sa.Index(
        "score_versions_distinct",
        "model_id",
        "loan_id",
        "scored_at",
        "pd",
        "accepted",
        sa.text("hashtextextended(attributes, 0::bigint)"),
        "no_loan",
        unique=True,
        postgresql_nulls_not_distinct=True,
    ),
)

labels = table(
    "labels",
    required(BIGINT, "batch_id"),
    required(INT, "model_id"),
    _columns_of(Label),
    # A label is a duplicate if all its fields are. The index keeps a loan's labels in the order of `observed_at`.
    sa.UniqueConstraint(
        *dict.fromkeys(["model_id", "loan_id", "observed_at", *Label._fields]), postgresql_nulls_not_distinct=True
    ),
    sa.Index(
        "defaults_by_time", "model_id", sa.text("COALESCE(observed_at, defaulted_at)"), postgresql_where="is_default"
    ),
    sa.Index(
        "arrears_by_time",
        "model_id",
        sa.text("COALESCE(observed_at, arrears_at)"),
        postgresql_where="arrears_at IS NOT NULL",
    ),
    sa.Index("labels_by_time", "model_id", sa.text(_LABEL_TIME), postgresql_where=f"{_LABEL_TIME} IS NOT NULL"),
    sa.Index(
        "exclusions_by_time",
        "model_id",
        sa.text("COALESCE(closed_at, observed_at)"),
        postgresql_where="excluded IS NOT NULL",
    ),
    sa.Index("closings", "model_id", "closed_at", postgresql_where="closed_at IS NOT NULL"),
    sa.Index("losses", "model_id", "loan_id", postgresql_where="loss IS NOT NULL"),
    sa.Index("labels_by_batch", "batch_id"),
)

batches = table(
    "batches",
    identity(BIGINT, always=False),
    required(INT, "model_id"),
    required(BOOL, "has_labels"),
    required(BOOL, "absorbed", default="false"),
    required(INT, "late_scores", default="0"),
    optional(TIME, "newest_event", "first_score", "last_score"),
)

rejected_events = table(
    "rejected_events",
    identity(BIGINT),
    required(INT, "model_id"),
    required(TEXT, "feed", "source", "position", "reason", "cause"),
    required(BYTES, "digest"),
    required(TIME, "rejected_at", default="now()"),
    optional(BYTES, "context", "file_digest", "raw_payload", "id_hash", "row_digest"),
    optional(TEXT, "payload"),
    optional(TIME, "event_at", "dismissed_at"),
    sa.UniqueConstraint("model_id", "digest"),
    sa.UniqueConstraint("model_id", "row_digest"),
    sa.Index("rejections_listed", "model_id", "id", postgresql_where="(dismissed_at IS NULL)"),
    sa.Index("rejections_by_loan", "model_id", "feed", "id_hash", postgresql_where="(id_hash IS NOT NULL)"),
)

offsets = table(
    "offsets",
    required(INT, "model_id", "partition"),
    required(TEXT, "topic", "topic_id"),
    required(BIGINT, "next_offset"),
    sa.PrimaryKeyConstraint("model_id", "topic", "partition"),
)

erased = table(
    "erased",
    refers_to("models", "model_id"),
    required(BYTES, "id_hash"),
    required(TIME, "erased_at", default="now()"),
    sa.PrimaryKeyConstraint("model_id", "id_hash"),
)

erased_everywhere = table("erased_everywhere", required(BYTES, "id_hash"), sa.PrimaryKeyConstraint("id_hash"))

removed_loans = table(
    "removed_loans",
    required(INT, "model_id"),
    required(BIGINT, "short_hash"),
    sa.PrimaryKeyConstraint("model_id", "short_hash"),
)
