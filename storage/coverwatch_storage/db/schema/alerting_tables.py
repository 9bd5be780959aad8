"""The tables of alerts, their delivery and the health of feeds."""

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import ARRAY, JSONB

from coverwatch_storage.db.schema.columns import (
    BIGINT,
    BOOL,
    BYTEWISE_TEXT,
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

incidents = table(
    "incidents",
    identity(BIGINT),
    refers_to("models", "model_id"),
    required(BOOL, "operational"),
    required(TEXT, "cause", "title", "summary", "severity"),
    required(BYTEWISE_TEXT, "segment"),
    required(ARRAY(TEXT), "variables"),
    required(TIME, "onset_at", "opened_at"),
    required(JSONB(), "escalations", default="'[]'"),
    required(TIME, "raised_at", default="now()"),
    optional(TIME, "resolved_at", "acknowledged_at"),
    optional(TEXT, "resolution", "acknowledged_by"),
    optional(BIGINT, "loans", "lead_alert_id"),
    optional(FLOAT, "excess_defaults", "usual_pd", "mean_pd", "exposure", "excess_exposure"),
    optional(TEXT, "version", "rebaseline_command"),
    optional(BIGINT, "defaults"),
    optional(FLOAT, "expected_defaults"),
    optional(TIME, "measured_at", "active_until"),
    optional(FLOAT, "vintage_share", "calendar_share"),
    optional(TEXT, "condition", "condition_sql"),
    optional(FLOAT, "excess_loss", "monthly_excess_loss"),
    required(JSONB(), "episodes", default="'[]'"),
    optional(TEXT, "notified"),
    sa.Index("incidents_open", "model_id", postgresql_where="(resolved_at IS NULL)"),
    sa.Index("incidents_by_model", "model_id", "active_until"),
    sa.Index("incidents_to_notify", "model_id", postgresql_where="(notified = 'open'::text)"),
)

acceptances = table(
    "acceptances",
    identity(INT),
    refers_to("models", "model_id"),
    refers_to("incidents", "incident_id"),
    required(TIME, "valid_from", "accepted_at"),
    required(BYTEWISE_TEXT, "segment"),
    required(JSONB(), "alerts"),
    required(TEXT, "title", "reason", "accepted_by"),
    optional(TEXT, "undone_by"),
    optional(TIME, "undone_at"),
)

adjustments = table(
    "adjustments",
    identity(INT),
    refers_to("models", "model_id"),
    required(BYTEWISE_TEXT, "segment"),
    required(JSONB(), "spellings"),
    required(FLOAT, "odds_ratio", "slope", "pivot"),
    required(TIME, "valid_from", "expires_at", "proposed_at"),
    required(BOOL, "is_live"),
    required(TEXT, "owner", "reason", "proposed_by"),
    optional(TEXT, "approved_by", "ended_by"),
    optional(TIME, "approved_at", "ended_at"),
)

alerts = table(
    "alerts",
    identity(BIGINT),
    refers_to("models", "model_id"),
    required(TEXT, "signal", "variable", "severity", "cause", "message"),
    required(BYTEWISE_TEXT, "segment"),
    required(BOOL, "operational"),
    required(TIME, "fired_at"),
    required(TIME, "raised_at", default="now()"),
    required(TEXT, "aspect", "impact", default="''"),
    optional(TIME, "since", "confirmed_at", "acknowledged_at", "resolved_at", "severity_since"),
    optional(BIGINT, "loans"),
    optional(FLOAT, "value", "alert_limit"),
    optional(TEXT, "acknowledged_by", "resolution", "notified"),
    refers_to("incidents", "incident_id", nullable=True),
    required(BOOL, "acknowledgement_inherited", default="false"),
    sa.Index("alerts_by_key", "model_id", "segment", "signal", "variable"),
    sa.Index("alerts_unconfirmed", "model_id", postgresql_where="(confirmed_at IS NULL)"),
    sa.Index(
        "one_operational_alert",
        "model_id",
        "signal",
        "variable",
        unique=True,
        postgresql_where="(operational AND (resolved_at IS NULL))",
    ),
    sa.Index("alerts_by_incident", "incident_id"),
    sa.Index("alerts_to_notify", "model_id", postgresql_where="((resolved_at IS NULL) OR (notified = 'open'::text))"),
)

subscriptions = table(
    "subscriptions",
    identity(INT),
    required(TEXT, "origin", "channel", "destination"),
    required(JSONB(), "match"),
    required(INTERVAL, "follow_up_after"),
    required(TIME, "created_at", default="now()"),
    optional(TEXT, "name", "url", "secret"),
    optional(INTERVAL, "remind_every"),
    optional(TIME, "refreshed_at", "removed_at"),
    sa.Index("one_subscription_a_name", "name", unique=True, postgresql_where="(removed_at IS NULL)"),
)

notifications = table(
    "notifications",
    identity(BIGINT),
    refers_to("subscriptions", "subscription_id"),
    refers_to("models", "model_id"),
    required(TEXT, "event", "webhook_id"),
    required(TIME, "created_at"),
    required(TEXT, "state", default="'pending'"),
    required(INT, "attempts", default="0"),
    required(TIME, "trying_since", "next_attempt_at", default="now()"),
    optional(JSONB(none_as_null=True), "details"),
    optional(TEXT, "last_error"),
    optional(TIME, "delivered_at"),
    refers_to("incidents", "incident_id", nullable=True),
    optional(sa.JSON(none_as_null=True), "incident"),
    required(TEXT, "recipient", default="''"),
    sa.Index(
        "notifications_pending", "subscription_id", "model_id", "id", postgresql_where="(state = 'pending'::text)"
    ),
    sa.Index("notifications_failed", "subscription_id", postgresql_where="(state = 'failed'::text)"),
    sa.Index("notifications_by_incident", "incident_id", "subscription_id", "id"),
    sa.Index("notifications_by_age", "model_id", "trying_since"),
    sa.Index("notifications_by_webhook_id", "webhook_id"),
)

notification_totals = table(
    "notification_totals",
    refers_to("subscriptions", "subscription_id"),
    required(TEXT, "state"),
    required(BIGINT, "total"),
    optional(TIME, "last_at"),
    sa.PrimaryKeyConstraint("subscription_id", "state"),
)

notified_alerts = table(
    "notified_alerts",
    refers_to("notifications", "notification_id"),
    refers_to("alerts", "alert_id"),
    required(INT, "subscription_id", "rank"),
    required(sa.JSON(), "snapshot"),
    sa.PrimaryKeyConstraint("alert_id", "subscription_id", "notification_id"),
    sa.Index("notified_alerts_by_notification", "notification_id"),
)

silences = table(
    "silences",
    identity(INT),
    required(JSONB(), "match"),
    required(TEXT, "reason", "created_by"),
    required(TIME, "created_at", "expires_at"),
    refers_to("incidents", "incident_id", nullable=True),
    sa.Index("silences_by_expiry", "expires_at"),
)

actions = table(
    "actions",
    identity(BIGINT),
    refers_to("alerts", "alert_id", nullable=True),
    refers_to("silences", "silence_id", nullable=True),
    refers_to("subscriptions", "subscription_id", nullable=True),
    required(TIME, "at"),
    required(TEXT, "actor", "action"),
    optional(TEXT, "note"),
    refers_to("incidents", "incident_id", nullable=True),
    optional(TEXT, "model"),
    sa.Index("actions_by_alert", "alert_id"),
    sa.Index("actions_by_incident", "incident_id"),
)

diagnosis_runs = table(
    "diagnosis_runs",
    required(TEXT, "kind"),
    required(BIGINT, "number"),
    required(TIME, "started_at", "running_until"),
    optional(TEXT, "problem"),
    sa.PrimaryKeyConstraint("kind", "number"),
)

intake = table(
    "intake",
    required(INT, "model_id"),
    required(TIME, "minute", "updated_at"),
    required(BIGINT, "events", "rejected"),
    required(ARRAY(BIGINT), "label_batches"),
    sa.PrimaryKeyConstraint("model_id", "minute"),
)

feeds = table(
    "feeds",
    refers_to("models", "model_id"),
    required(TEXT, "feed", "topic"),
    required(TIME, "reached_at", "grew_at", "matched_at", "marked_at", default="now()"),
    required(BIGINT, "end_total", "unread", default="0"),
    required(JSONB(), "marks", default="'[]'"),
    sa.PrimaryKeyConstraint("model_id", "feed"),
)

# The columns of the views in `monitoring` that Core statements read.
alerts_view = sa.table(
    "alerts",
    *map(sa.column, ("id", "state", "model", "segment", "signal", "variable", "incident_id", "acknowledged_by")),
    schema="monitoring",
)
incidents_view = sa.table(
    "incidents", *map(sa.column, ("id", "state", "model", "acknowledged_by")), schema="monitoring"
)
