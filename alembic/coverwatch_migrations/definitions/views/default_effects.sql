-- One row per segment, effect and month: the factor on expected defaults, from the latest fit that covers the month.
CREATE OR REPLACE VIEW monitoring.default_effects AS
SELECT
    m.name AS model,  -- The model's name.
    e.segment,  -- The segment.
    e.effect,  -- vintage, for the loans scored in the month; or calendar, for the defaults reported in it.
    month.month_start,  -- The start of the month.
    step.ratio,  -- The factor. 1 is as in the reference.
    step.low,  -- The low end of its 90% interval.
    step.high,  -- The high end.
    e.at AS measured_at  -- The event time of the fit.
FROM coverwatch.models m
JOIN (
    SELECT model_id, segment, effect, at, month_start, step_months, ratio, low, high, min(month_start) OVER (
        PARTITION BY model_id, segment, effect ORDER BY at ROWS BETWEEN 1 FOLLOWING AND UNBOUNDED FOLLOWING
    ) AS replaced_from
    FROM coverwatch.default_effects
) e ON e.model_id = m.id AND (e.month_start < e.replaced_from) IS NOT false
CROSS JOIN unnest(e.ratio, e.low, e.high) WITH ORDINALITY step (ratio, low, high, number)
CROSS JOIN generate_series((step.number::integer - 1) * e.step_months, step.number::integer * e.step_months - 1) months
CROSS JOIN LATERAL (SELECT coverwatch.later(e.month_start, months, '0', m.zone) AS month_start) month
WHERE month.month_start < least(e.replaced_from, e.at);
