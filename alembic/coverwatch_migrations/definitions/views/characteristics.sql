-- One row per variable, bin and quarter of scoring, for the whole book. It is brought up to date once a month.
CREATE OR REPLACE VIEW monitoring.characteristics AS
SELECT
    m.name AS model,  -- The model's name.
    c.variable,  -- pd or a feature.
    b.bin,  -- As in bins, for the whole book at the quarter's start.
    c.quarter_start,  -- The quarter in which the loans' cohorts begin.
    b.n::bigint AS n,  -- Accepted loans, or for accounts, scores.
    b.n / nullif(total.n, 0) AS share,  -- Their share of the quarter's.
    nullif(b.defaults, 'NaN')::bigint AS defaults,  -- Their defaults: as judged once matured, else as reported; null while reports cannot tell.
    nullif(b.expected_defaults, 'NaN') AS expected_defaults,  -- The defaults expected by the same time, from the PDs and the reference's calibration.
    b.pds / nullif(b.n, 0) AS mean_pd,  -- Their mean PD, as the model gave it.
    c.is_matured,  -- Whether all the quarter's loans have been judged.
    CASE WHEN c.is_matured THEN b.labelled::bigint END AS labelled,  -- Once matured, the loans that the defaults are of.
    b.applicants::bigint AS applicants,  -- Applicants, declined ones included.
    b.applicants / nullif(total.applicants, 0) AS applicant_share,  -- Their share of the quarter's.
    nullif(b.reference_share, 'NaN') AS reference_share,  -- The share of the reference's applicants.
    nullif(b.pd_shift, 'NaN') AS pd_shift,  -- Summed over a feature's bins, its part in the move of the applicants' mean PD from the reference's. For pd, the whole move.
    b.position::integer AS position,  -- The bins' order.
    c.at AS measured_at  -- The event time of these figures.
FROM coverwatch.models m
JOIN coverwatch.characteristics c ON c.model_id = m.id AND NOT EXISTS (
    SELECT FROM coverwatch.characteristics later
    WHERE (later.model_id, later.variable, later.quarter_start) = (c.model_id, c.variable, c.quarter_start)
        AND later.at > c.at
)
CROSS JOIN LATERAL (SELECT sum(n) AS n, sum(applicants) AS applicants FROM unnest(c.n, c.applicants) u (n, applicants)) total
CROSS JOIN unnest(c.labels, c.applicants, c.n, c.pds, c.labelled, c.defaults, c.expected_defaults, c.reference_share, c.pd_shift)
    WITH ORDINALITY b (bin, applicants, n, pds, labelled, defaults, expected_defaults, reference_share, pd_shift, position)
WHERE b.applicants > 0 OR nullif(b.reference_share, 'NaN') > 0;
