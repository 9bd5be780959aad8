-- One row per event that could not be used, until it is stored after all or someone dismisses it.
CREATE OR REPLACE VIEW monitoring.rejected_events AS
SELECT
    m.name AS model,  -- The model's name.
    r.source,  -- The file or the topic.
    r.position,  -- The line, or the partition and offset.
    r.reason,  -- What is wrong with it.
    r.payload,  -- The event as it came, with bytes that are not text escaped.
    r.feed,  -- scores, labels or reference.
    r.rejected_at,  -- When it was set aside, in wall time. Null for a label that only its score shows to be wrong.
    r.cause  -- The reason without the event's own values, to group by.
FROM coverwatch.models m
JOIN coverwatch.rejected_events r ON r.model_id = m.id AND r.dismissed_at IS NULL
UNION ALL
/* Such a label stays in the ledger and counts for nothing, so that the order of arrival does not matter. */
SELECT m.name, 'the ledger', 'id ' || l.loan_id COLLATE "default",
    cause || ': check both dates, and that an id names one loan',
    jsonb_build_object('id', l.loan_id, 'closed_at', l.closed_at, 'scored_at', s.scored_at)::text COLLATE "default",
    'labels', NULL, cause
FROM coverwatch.models m
JOIN coverwatch.labels l ON l.model_id = m.id AND l.closed_at IS NOT NULL
JOIN ONLY coverwatch.scores s ON (s.model_id, s.loan_id) = (l.model_id, l.loan_id)
CROSS JOIN (VALUES ('the loan closed over a month before it was scored')) words (cause)
WHERE l.closed_at < s.scored_at - interval '744 hours';
