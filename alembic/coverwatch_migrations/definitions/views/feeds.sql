-- One row per model and topic that the daemon reads.
CREATE OR REPLACE VIEW monitoring.feeds AS
SELECT
    m.name AS model,  -- The model's name.
    f.feed,  -- scores or labels.
    f.topic,  -- The topic.
    f.unread,  -- Offsets not yet in the ledger.
    f.grew_at AS last_event_at,  -- When the topic was last seen to grow, in wall time.
    f.reached_at  -- When a worker last reached it.
FROM coverwatch.models m
JOIN coverwatch.feeds f ON f.model_id = m.id;
