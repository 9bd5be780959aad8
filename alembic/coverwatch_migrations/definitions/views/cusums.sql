-- One row per segment and look of the signals calibration and early_defaults.
CREATE OR REPLACE VIEW monitoring.cusums AS
SELECT
    m.name AS model,  -- The model's name.
    c.segment,  -- The segment.
    c.signal,  -- calibration or early_defaults.
    c.period_start,  -- The cohort judged, or the period in which defaults were reported.
    c.at AS looked_at,  -- When the evidence was weighed.
    c.defaults::integer AS defaults,  -- Defaults at this look.
    c.expected_defaults,  -- Defaults expected, by the reference's calibration curve.
    c.rise,  -- The evidence of a rise, as a share of its limit: 1 alerts.
    c.fall  -- The same for a fall, which is information and never alerts.
FROM coverwatch.models m
JOIN (
    SELECT model_id, at, period_start, 'calibration' AS signal, segment, defaults, expected_defaults, rise, fall
    FROM coverwatch.calibration_cusums
    UNION ALL
    SELECT model_id, at, period_start, 'early_defaults', look.*
    FROM coverwatch.early_cusums, unnest(segments, defaults, expected_defaults, rise, fall) look
) c ON c.model_id = m.id;
