-- One row per event that could not be used.
CREATE OR REPLACE VIEW monitoring.rejected_events AS
SELECT
    m.name AS model,  -- The model's name.
    r.source,  -- The file or the topic.
    r.position,  -- The line, or the partition and offset.
    r.reason,  -- What is wrong with it.
    r.payload,  -- The event as it came, with bytes that are not text escaped.
    r.feed,  -- scores, labels or reference.
    r.rejected_at,  -- When it was set aside, in wall time.
    r.cause  -- The reason without the event's own values, to group by.
FROM coverwatch.models m
JOIN coverwatch.rejected_events r ON r.model_id = m.id;
