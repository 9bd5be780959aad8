-- One row per alert.
CREATE OR REPLACE VIEW monitoring.alerts AS
SELECT
    a.id,  -- The alert's number.
    m.name AS model,  -- The model's name.
    a.segment,  -- The segment, or for fairness the group.
    a.signal,  -- The signal, such as psi or data_quality, or the name of a feed problem.
    nullif(a.variable, '') AS variable,  -- The variable for psi and data_quality, the measure for fairness, the feed for a feed problem.
    a.severity,  -- info for a note, warning or critical, as of its latest look.
    CASE
        WHEN a.resolved_at IS NOT NULL THEN 'resolved'
        WHEN a.confirmed_at IS NULL THEN 'pending'
        WHEN a.acknowledged_at IS NOT NULL THEN 'acknowledged'
        ELSE 'firing'
    END AS state,  -- pending, firing, acknowledged or resolved.
    a.fired_at,  -- When it passed its limit: in event time, or in wall time for a feed problem or a break in the open period.
    a.resolved_at,  -- When it resolved, on the same clock.
    a.resolution,  -- recovered, accepted by a person, settled as a steady note, rebaselined, withdrawn after a restatement, superseded by another alert, or expired.
    a.cause,  -- What changed: data, population, policy or outcomes.
    a.since,  -- When the change appears to have begun.
    a.loans,  -- The loans that the finding rests on.
    a.value,  -- The figure when it fired.
    a.alert_limit,  -- The limit that it passed.
    a.message,  -- The finding in plain words.
    a.raised_at,  -- When it was stored, in wall time.
    a.confirmed_at,  -- When it had lasted the model's min_duration; null if it has not, or never did.
    a.acknowledged_at,  -- When someone took it or its incident on, in wall time.
    a.acknowledged_by,  -- Who did.
    (
        SELECT max(s.expires_at) FROM coverwatch.silences s
        WHERE s.expires_at > now() AND a.resolved_at IS NULL
            AND (s.incident_id IS NULL OR s.incident_id = a.incident_id)
            AND coverwatch.matches(s.match, m.name, a.segment, a.signal, a.variable, a.severity)
    ) AS silenced_until,  -- When the last silence that covers it ends.
    a.incident_id  -- The incident that it belongs to.
FROM coverwatch.models m
JOIN coverwatch.alerts a ON a.model_id = m.id;
