-- It has no foreign key, so that nothing that holds a model's row can keep a stall from being noticed.
CREATE TABLE coverwatch.pending_work (
    model_id integer NOT NULL,
    kind text NOT NULL,
    mark text NOT NULL,
    waited_seconds double precision NOT NULL DEFAULT 0,
    checked_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (model_id, kind)
);

CREATE INDEX incidents_open ON coverwatch.incidents (model_id) WHERE resolved_at IS NULL;
CREATE INDEX restatements_by_start ON coverwatch.restatements (model_id, started_at);

-- One of the subscription's addresses or channels, or '' for all of them.
ALTER TABLE coverwatch.notifications ADD recipient text NOT NULL DEFAULT '';
CREATE INDEX notifications_by_age ON coverwatch.notifications (model_id, trying_since);
CREATE INDEX notifications_by_webhook_id ON coverwatch.notifications (webhook_id);

-- Null until it is in a notification, then `open` until everyone has had its end, then `closed`.
ALTER TABLE coverwatch.alerts ADD notified text;
ALTER TABLE coverwatch.incidents ADD notified text;
UPDATE coverwatch.alerts SET notified = 'open' WHERE id IN (SELECT alert_id FROM coverwatch.notified_alerts);
UPDATE coverwatch.incidents SET notified = 'open' WHERE id IN (SELECT incident_id FROM coverwatch.notifications);
CREATE INDEX alerts_to_notify ON coverwatch.alerts (model_id) WHERE resolved_at IS NULL OR notified = 'open';
CREATE INDEX incidents_to_notify ON coverwatch.incidents (model_id) WHERE notified = 'open';

-- How many of a subscription's notifications have been delivered or cancelled, the pruned ones too.
CREATE TABLE coverwatch.notification_totals (
    subscription_id integer NOT NULL REFERENCES coverwatch.subscriptions,
    state text NOT NULL,
    total bigint NOT NULL,
    last_at timestamptz,
    PRIMARY KEY (subscription_id, state)
);
INSERT INTO coverwatch.notification_totals
SELECT subscription_id, state, count(*), max(delivered_at) FROM coverwatch.notifications
WHERE state IN ('delivered', 'cancelled') GROUP BY 1, 2;

ALTER TABLE coverwatch.rejected_events
    -- A score's `scored_at` or a label's `observed_at`, if that much could be read.
    ADD event_at timestamptz,
    -- Of a file's row alone, without its place, so that it is stored once however many exports hold it.
    ADD row_digest bytea,
    ADD dismissed_at timestamptz,
    ADD UNIQUE (model_id, row_digest);
CREATE INDEX rejections_by_loan ON coverwatch.rejected_events (model_id, feed, id_hash) WHERE id_hash IS NOT NULL;

-- The latest diagnosis of an alert or an incident that was started from its page.
CREATE TABLE coverwatch.diagnosis_runs (
    kind text NOT NULL,
    number bigint NOT NULL,
    started_at timestamptz NOT NULL,
    running_until timestamptz NOT NULL,
    problem text,
    PRIMARY KEY (kind, number)
);

CREATE INDEX rejections_listed ON coverwatch.rejected_events (model_id, id) WHERE dismissed_at IS NULL;
