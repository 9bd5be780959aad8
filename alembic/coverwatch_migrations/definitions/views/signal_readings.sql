-- One row per signal, segment, variable and look.
CREATE OR REPLACE VIEW monitoring.signal_readings AS
SELECT
    m.name AS model,  -- The model's name.
    r.signal,  -- The signal.
    entry.segment,  -- The segment.
    nullif(r.variable, '') AS variable,  -- The variable, if the signal watches several.
    r.period_start,  -- The period that closed, or the cohort that matured.
    r.at AS looked_at,  -- When the signal looked.
    entry.n::bigint AS n,  -- The loans that the reading rests on.
    nullif(entry.value, 'NaN') AS value,  -- The figure that the signal watches.
    nullif(entry.low, 'NaN') AS low,  -- The low end of its healthy range; null if there is none.
    nullif(entry.high, 'NaN') AS high  -- The high end.
FROM coverwatch.models m
JOIN coverwatch.signal_readings r ON r.model_id = m.id
CROSS JOIN unnest(r.segments, r.n, r.value, r.low, r.high) entry (segment, n, value, low, high);
