-- One row per segment, closed period and version of a model with `version`.
CREATE OR REPLACE VIEW monitoring.versions AS
SELECT
    m.name AS model,  -- The model's name.
    v.segment,  -- The segment.
    v.period_start,  -- The start of the period.
    v.version,  -- The version; (missing) if none was given, and (other) beyond the period's twenty most common.
    v.n,  -- Applicants that it scored.
    v.n::float8 / sum(v.n) OVER (PARTITION BY m.name, v.segment, v.period_start) AS share  -- Their share of the segment's.
FROM coverwatch.models m
JOIN coverwatch.versions v ON v.model_id = m.id;
