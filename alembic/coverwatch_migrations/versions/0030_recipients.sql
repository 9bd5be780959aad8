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
