-- One row per segment, variable and closed period in which the segment had applicants.
CREATE OR REPLACE VIEW monitoring.stability AS
SELECT
    m.name AS model,  -- The model's name.
    s.segment,  -- The segment.
    v.variable,  -- pd or a feature.
    s.period_start,  -- The start of the last period of the trailing window.
    s.n,  -- Applicants in the window, declined ones included.
    nullif(v.psi, 'NaN') AS psi,  -- The population stability index against the reference.
    nullif(v.psi_limit, 'NaN') AS psi_limit,  -- A PSI above this alerts.
    nullif(v.ks, 'NaN') AS ks,  -- The Kolmogorov-Smirnov distance at the bins' edges.
    nullif(v.cvm, 'NaN') AS cramer_von_mises,  -- The mean squared gap between the distribution functions.
    nullif(v.kl, 'NaN') AS kl,  -- The Kullback-Leibler divergence of the window from the reference, in nats.
    nullif(v.js, 'NaN') AS jensen_shannon,  -- The Jensen-Shannon divergence, in nats.
    s.reference_n,  -- Applicants in the segment's reference. Of a weighted one, its effective size.
    CASE
        WHEN v.psi = 'NaN' THEN 'the segment is still gathering its reference'
        WHEN v.ks = 'NaN' THEN 'ks and cramer_von_mises need numbers on both sides'
    END AS null_reason,  -- Why a figure in this row is null.
    nullif(v.missing, 'NaN') AS missing_share  -- The share of the window's applicants for whom the variable is missing.
FROM coverwatch.models m
JOIN coverwatch.stability s ON s.model_id = m.id
CROSS JOIN unnest(s.variables, s.psi, s.psi_limit, s.ks, s.cvm, s.kl, s.js, s.missing)
    v (variable, psi, psi_limit, ks, cvm, kl, js, missing);
