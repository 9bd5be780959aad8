-- One row per time that earlier figures were recomputed.
CREATE OR REPLACE VIEW monitoring.restatements AS
SELECT
    m.name AS model,  -- The model's name.
    r.causes,  -- What made it necessary.
    r.restated_from,  -- The first step affected, in event time.
    r.restated_to,  -- How far the recomputing went before it rejoined the stored state or the clock.
    r.changed_rows,  -- Stored rows that changed, appeared or went.
    r.started_at,  -- When it began, in wall time.
    r.finished_at  -- When it ended; null while it is under way.
FROM coverwatch.models m
JOIN coverwatch.restatements r ON r.model_id = m.id;
