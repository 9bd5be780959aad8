-- One row per segment, month of scoring, side of the cut-off and reason, for a model with `override`.
CREATE OR REPLACE VIEW monitoring.overrides AS
SELECT
    m.name AS model,  -- The model's name.
    o.segment,  -- The segment.
    date_trunc('month', o.period_start, m.zone) AS month_start,  -- The month in which the periods begin.
    o.side,  -- below the cut-off, where the model would approve; or above it, where it would decline.
    nullif(o.reason, '') AS reason,  -- Why a person overruled the model. Null for the applicants where nobody did.
    sum(o.applicants) AS applicants,  -- The applicants, apart from those who withdrew.
    sum(o.applicants) / nullif(sum(sum(o.applicants)) OVER (
        PARTITION BY m.name, o.segment, date_trunc('month', o.period_start, m.zone), o.side
    ), 0)::float8 AS share,  -- Their share of that side's applicants.
    sum(o.approved) AS approved,  -- Those who were offered a loan.
    sum(o.n) AS n,  -- Their loans that have matured and have a label.
    sum(o.defaults) AS defaults,  -- The defaults among those.
    sum(o.expected_defaults) AS expected_defaults  -- The sum of their PDs.
FROM coverwatch.models m
JOIN coverwatch.overrides o ON o.model_id = m.id
GROUP BY 1, 2, 3, 4, 5;
