-- One row per incident: one cause, with all its alerts.
CREATE OR REPLACE VIEW monitoring.incidents AS
SELECT
    i.id,  -- The incident's number. It stays the same through restatements.
    m.name AS model,  -- The model's name.
    i.cause,  -- What changed: data, population, policy or outcomes.
    i.title,  -- What has happened, where and since when, in plain words.
    i.segment,  -- The narrowest segment that explains it.
    i.variables,  -- The variables that broke or shifted.
    CASE WHEN own.is_broken_now AND i.resolved_at IS NULL THEN 'critical' ELSE i.severity END
        AS severity,  -- info for a note, which needs nobody; warning; or critical, as while a field is badly broken in the open period.
    CASE
        WHEN i.resolved_at IS NOT NULL THEN 'resolved'
        WHEN own.confirmed = 0 THEN 'pending'
        WHEN i.acknowledged_at IS NOT NULL OR own.all_acknowledged THEN 'acknowledged'
        ELSE 'firing'
    END AS state,  -- pending, firing, acknowledged (as a whole, or each of its open alerts) or resolved.
    i.onset_at,  -- When the cause appears to have begun.
    i.opened_at,  -- When its first alert fired: in event time, or in wall time for a feed problem or a break in the open period.
    i.resolved_at,  -- When it ended, on the same clock.
    i.loans,  -- The applicants or loans that it has affected.
    i.excess_defaults,  -- Defaults beyond those expected, if it concerns outcomes.
    i.summary,  -- Its size in plain words.
    i.usual_pd,  -- The mean PD of its segment before the onset, if known.
    i.mean_pd,  -- The mean PD since.
    i.resolution,  -- As in alerts. It is also withdrawn when its alerts have moved to another incident.
    (i.escalations -> -1 ->> 'at')::timestamptz AS escalated_at,  -- When it last escalated.
    i.escalations -> -1 ->> 'reason' AS escalation,  -- Why it did.
    i.lead_alert_id,  -- The alert that gives it its title.
    own.alerts,  -- The number of its alerts, open or resolved.
    i.raised_at,  -- When it was stored, in wall time.
    coalesce(i.acknowledged_at, CASE WHEN own.all_acknowledged THEN own.acknowledged_at END)
        AS acknowledged_at,  -- When someone took it on, in wall time.
    coalesce(i.acknowledged_by, CASE WHEN own.all_acknowledged THEN own.acknowledged_by END)
        AS acknowledged_by,  -- Who did.
    (
        SELECT (array_agg(a.silenced_until ORDER BY a.silenced_until NULLS FIRST))[1] FROM monitoring.alerts a
        WHERE a.incident_id = i.id AND a.resolved_at IS NULL AND i.resolved_at IS NULL
    ) AS silenced_until,  -- Until when all its open alerts are silenced.
    (SELECT finding FROM coverwatch.incident_diagnoses WHERE incident_id = i.id AND i.cause <> 'data')
        AS diagnosis,  -- The driver or the pocket of loans in plain words, once it has been diagnosed.
    i.exposure,  -- The exposure of the loans that it has affected, if `exposure` is set.
    i.excess_exposure,  -- The defaulted exposure beyond that expected.
    i.version,  -- The version of the model whose change it began with, if any.
    i.rebaseline_command,  -- The command that gives that version a reference of its own.
    i.defaults,  -- The defaults among its loans, if it concerns outcomes.
    i.expected_defaults,  -- The defaults that were expected of them by then.
    i.measured_at,  -- The event time as of which its loans, defaults and exposure are given.
    i.vintage_share,  -- The share of a rise in defaults that is due to when the loans were made.
    i.calendar_share,  -- The share that is due to when the defaults came, as in a recession.
    i.condition,  -- The group that it concerns, if that is no declared segment.
    'SELECT id, scored_at, pd, state, default_reported_at, fields FROM monitoring.loans WHERE model = '
        || quote_literal(m.name) || ' AND ' || i.condition_sql AS loans_query,  -- A query that lists that group's loans.
    i.excess_loss,  -- The loss on its excess exposure, if `loss_given_default` is set.
    i.monthly_excess_loss  -- While it is open, the loss that each further month at its level will add.
FROM coverwatch.models m
JOIN coverwatch.incidents i ON i.model_id = m.id
CROSS JOIN LATERAL (
    SELECT count(*) AS alerts, count(confirmed_at) AS confirmed, max(acknowledged_at) AS acknowledged_at,
        bool_or(operational AND severity = 'critical' AND resolved_at IS NULL) AS is_broken_now,
        bool_and(acknowledged_at IS NOT NULL) FILTER (WHERE resolved_at IS NULL AND confirmed_at IS NOT NULL)
            AS all_acknowledged,
        (array_agg(acknowledged_by ORDER BY acknowledged_at DESC) FILTER (WHERE acknowledged_at IS NOT NULL))[1]
            AS acknowledged_by
    FROM coverwatch.alerts WHERE incident_id = i.id
) own;
