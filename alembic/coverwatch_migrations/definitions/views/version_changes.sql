-- One row per segment and change of version.
CREATE OR REPLACE VIEW monitoring.version_changes AS
SELECT
    m.name AS model,  -- The model's name.
    b.segment,  -- The segment.
    b.version,  -- The version that came into use.
    b.previous AS previous_version,  -- The one that scored most loans until then.
    b.is_rollback,  -- Whether it had been the main version before.
    b.began_at,  -- The start of the first period in which it was in use.
    own.completed_at,  -- The start of the period from which it scored over 80%; null if it never has.
    coalesce(own.withdrawn_at, (
        SELECT min(s.since) FROM coverwatch.version_steps s
        WHERE (s.model_id, s.segment, s.stage) = (b.model_id, b.segment, 'completed') AND s.at > own.noticed_at
    )) AS ended_at  -- The start of the period in which it was withdrawn or replaced; null while it is in use.
FROM coverwatch.models m
JOIN coverwatch.version_steps b ON b.model_id = m.id AND b.stage = 'began'
CROSS JOIN LATERAL (
    SELECT min(since) FILTER (WHERE stage = 'completed') AS completed_at, min(at) FILTER (WHERE stage = 'completed') AS noticed_at,
        min(since) FILTER (WHERE stage = 'withdrawn') AS withdrawn_at
    FROM coverwatch.version_steps s
    WHERE (s.model_id, s.segment, s.version, s.began_at) = (b.model_id, b.segment, b.version, b.began_at)
) own;
