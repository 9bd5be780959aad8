-- One row per segment and closed period: what to expect of accepted loans before their labels, and what came of it.
CREATE OR REPLACE VIEW monitoring.estimates AS
SELECT
    m.name AS model,  -- The model's name.
    e.segment,  -- The segment.
    e.period_start,  -- The start of the period.
    e.applicants,  -- Applicants scored.
    e.accepted,  -- Those who get a loan, as far as the decision says.
    nullif(e.default_rate, 'NaN') AS expected_default_rate,  -- The mean of the PDs, once mapped through the reference's calibration.
    nullif(e.auc, 'NaN') AS expected_auc,  -- The AUC if those mapped PDs are right.
    nullif(e.brier, 'NaN') AS expected_brier,  -- The Brier score if those mapped PDs are right.
    nullif(e.coverage, 'NaN') AS expected_coverage,  -- The coverage of the issued sets if those mapped PDs are right.
    CASE WHEN c.status <> 'incomplete' AND m.has_pd THEN c.defaults::float8 / c.n END AS default_rate,  -- The realised default rate.
    nullif(c.auc, 'NaN') AS auc,  -- The realised AUC.
    nullif(c.brier, 'NaN') AS brier,  -- The realised Brier score.
    nullif(c.issued_coverage, 'NaN') AS coverage,  -- The realised coverage of the issued sets.
    CASE
        WHEN NOT m.has_pd THEN 'the model predicts no defaults'
        WHEN e.accepted = 0 THEN 'no accepted loans'
        WHEN c.status IS NULL THEN 'not matured yet'
        WHEN c.status = 'incomplete' THEN 'too few labels'
        WHEN c.n = 1 THEN 'one loan'
        WHEN c.defaults = 0 THEN 'no defaults'
        WHEN c.defaults = c.n THEN 'only defaults'
        WHEN e.auc = 'NaN' THEN 'the PDs allow only one outcome'
    END AS null_reason,  -- Why a figure in this row is null.
    nullif(coalesce(e.mean_pd, e.default_rate), 'NaN') AS mean_pd,  -- The mean of the PDs as the model gave them.
    nullif(e.review_share, 'NaN') AS review_share,  -- The share of all applicants whose set held no label or several; null for intervals.
    e.not_booked,  -- Those whose decision says that they were approved, and took no loan.
    e.withdrawn  -- Those who withdrew, and so were neither approved nor declined.
FROM coverwatch.models m
JOIN coverwatch.estimates e ON e.model_id = m.id
LEFT JOIN coverwatch.coverage c ON (c.model_id, c.segment, c.cohort_start) = (e.model_id, e.segment, e.period_start)
    AND c.at BETWEEN e.at + m.wait - m.wait_varies_by AND e.at + m.wait + m.wait_varies_by;
