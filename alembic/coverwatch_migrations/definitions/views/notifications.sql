-- One row per message in the outbox, pending or recent. One that is 90 days old may have been deleted.
CREATE OR REPLACE VIEW monitoring.notifications AS
SELECT
    n.id,  -- The notification's number.
    n.webhook_id,  -- The id that the receiver sees, the same on every attempt.
    n.subscription_id,  -- The subscription.
    m.name AS model,  -- The model's name.
    n.event,  -- firing, reminder, resolved or report.
    ARRAY(SELECT alert_id FROM coverwatch.notified_alerts WHERE notification_id = n.id ORDER BY rank)
        AS alert_ids,  -- Its alerts, the most important first.
    n.state,  -- pending, delivered, failed, or cancelled: with its subscription, as overtaken by later news, or by a silence.
    n.attempts,  -- Attempts so far.
    n.last_error,  -- Why the last attempt failed.
    n.created_at,  -- When it entered the outbox.
    n.delivered_at,  -- When the receiver accepted it.
    n.incident_id,  -- The incident that it is about.
    n.incident -> 'fields' ->> 'event' AS incident_event,  -- opened, escalated, updated, reminder or resolved.
    nullif(n.recipient, '') AS recipient  -- The email address, or a code for one of a service's several targets.
FROM coverwatch.notifications n
JOIN coverwatch.models m ON m.id = n.model_id;
