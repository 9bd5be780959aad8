-- One row per segment, open month of scoring and look. There is a look each month, and one with each alert on defaults.
CREATE OR REPLACE VIEW monitoring.projections AS
SELECT
    m.name AS model,  -- The model's name.
    p.segment,  -- The segment.
    p.month_start,  -- The month in which the loans were scored.
    p.period_start,  -- The last period whose reports are counted.
    p.n,  -- The month's accepted loans.
    p.defaults,  -- Their defaults so far.
    p.predicted,  -- Their mean PD.
    p.projected,  -- The default rate that they are heading for.
    p.low,  -- The low end of its 90% interval.
    p.high  -- The high end.
FROM coverwatch.models m
JOIN coverwatch.projections p ON p.model_id = m.id;
