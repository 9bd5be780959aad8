-- One row per segment and closed period of a model with `exposure`: default rates by count, and weighted by it.
CREATE OR REPLACE VIEW monitoring.exposures AS
SELECT
    m.name AS model,  -- The model's name.
    e.segment,  -- The segment.
    e.period_start,  -- The start of the period.
    e.accepted,  -- Loans accepted.
    e.exposure,  -- Their exposure. Where accounts are scored again, do not add it up over months.
    e.missing,  -- Accepted loans without an exposure, which weigh nothing.
    e.negative,  -- Those with a negative one, which weigh nothing.
    e.unreadable,  -- Those whose exposure is not a number, which weigh nothing.
    e.expected_defaults / nullif(e.accepted, 0) AS mean_pd,  -- The mean PD.
    e.expected_exposure / nullif(e.exposure, 0) AS weighted_pd,  -- The mean PD, weighted by exposure.
    o.n,  -- Matured loans with a label; null until the cohort is judged, or if too few have one.
    o.defaults,  -- Those that defaulted.
    o.defaults::float8 / o.n AS default_rate,  -- Their share.
    o.exposure AS labelled_exposure,  -- The exposure of the n loans.
    o.defaulted_exposure,  -- That of the defaults, as at scoring.
    o.expected_exposure AS expected_defaulted_exposure,  -- The sum of PD times exposure over the n loans.
    o.defaulted_exposure / nullif(o.exposure, 0) AS weighted_default_rate  -- The default rate, weighted by exposure.
FROM coverwatch.models m
JOIN coverwatch.exposures e ON e.model_id = m.id
LEFT JOIN coverwatch.matured_exposures o ON (o.model_id, o.segment, o.cohort_start) = (e.model_id, e.segment, e.period_start)
    AND o.at BETWEEN e.at + m.wait - m.wait_varies_by AND e.at + m.wait + m.wait_varies_by;
