-- One row per model and feed that the daemon reads.
CREATE OR REPLACE VIEW monitoring.feeds AS
SELECT
    m.name AS model,  -- The model's name.
    f.feed,  -- scores or labels.
    f.topic,  -- The topic, or the name of another source: a query, files or HTTP.
    f.unread,  -- Offsets of a topic that are not yet in the ledger.
    f.grew_at AS last_event_at,  -- When the feed was last seen to grow, in wall time.
    f.reached_at,  -- When a worker last reached it.
    s.complete_to,  -- For a query or files, the time up to which they let the model's clock go.
    s.problem  -- Why their last poll failed.
FROM coverwatch.models m
JOIN coverwatch.feeds f ON f.model_id = m.id
LEFT JOIN coverwatch.sources s ON (s.model_id, s.feed, s.name) = (f.model_id, f.feed, f.topic);
