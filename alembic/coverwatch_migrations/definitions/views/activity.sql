-- One row per step in an alert's life, and per thing that someone did.
CREATE OR REPLACE VIEW monitoring.activity AS
SELECT
    step.at,  -- When: an alert's own steps are on its clock, and people's in wall time.
    step.actor,  -- coverwatch, the settings, a system user, the name of an HTTP token, or a user whom the sign-on proxy named.
    step.action,  -- pending, firing, resolved, acknowledged, unacknowledged, noted, accepted, unaccepted, adjustment_added, adjustment_approved, adjustment_ended, silenced, unsilenced, subscribed, unsubscribed, retried, dismissed, undismissed, granted, revoked, configured or removed.
    coalesce(step.model, m.name) AS model,  -- The model that it concerns.
    step.alert_id,  -- The alert, if it concerns one.
    step.silence_id,  -- The silence, if it concerns one.
    step.subscription_id,  -- The subscription, if it concerns one.
    step.note,  -- The reason or comment that was given, or the settings that changed.
    coalesce(step.incident_id, a.incident_id) AS incident_id  -- The incident, if it concerns one or one of its alerts.
FROM (
    SELECT at, actor, action, alert_id, silence_id, subscription_id, note, incident_id, model FROM coverwatch.actions
    UNION ALL
    SELECT own.at, 'coverwatch', own.action, id, NULL, NULL, own.note, NULL, NULL
    FROM coverwatch.alerts, LATERAL (
        VALUES (nullif(fired_at, confirmed_at), 'pending', NULL), (confirmed_at, 'firing', NULL),
            (resolved_at, 'resolved', resolution)
    ) own (at, action, note)
    WHERE own.at IS NOT NULL
) step
LEFT JOIN coverwatch.alerts a ON a.id = step.alert_id
LEFT JOIN coverwatch.incidents i ON i.id = step.incident_id
LEFT JOIN coverwatch.models m ON m.id = coalesce(a.model_id, i.model_id);
