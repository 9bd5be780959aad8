-- One row per segment, month of scoring, and period in which some of its defaults were first reported.
CREATE OR REPLACE VIEW monitoring.vintages AS
SELECT
    m.name AS model,  -- The model's name.
    v.segment,  -- The segment.
    v.month_start,  -- The month in which the loans' cohorts begin.
    v.period_start,  -- The period in which the defaults were first reported.
    v.defaults  -- Their number, including any that were corrected later.
FROM coverwatch.models m
JOIN coverwatch.vintages v ON v.model_id = m.id;
