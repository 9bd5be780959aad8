-- One row per segment: its latest figures.
CREATE OR REPLACE VIEW monitoring.segment_status AS
SELECT
    m.name AS model,  -- The model's name.
    g.segment,  -- The segment.
    c.status,  -- The status of its latest judged cohort; null before the first.
    c.cohort_start,  -- The start of that cohort.
    c.at AS judged_at,  -- When it was judged.
    c.n,  -- Its labelled loans.
    CASE WHEN m.has_pd THEN c.defaults END AS defaults,  -- Its defaults.
    CASE WHEN m.has_pd THEN c.expected_defaults END AS expected_defaults,  -- The sum of its PDs.
    nullif(c.reference_coverage, 'NaN') AS reference_coverage,  -- As in coverage.
    nullif(c.aci_coverage, 'NaN') AS aci_coverage,  -- As in coverage.
    nullif(c.issued_coverage, 'NaN') AS issued_coverage,  -- As in coverage.
    nullif(c.alpha_t, 'NaN') AS alpha_t,  -- The drift track's level now.
    nullif(c.band_low, 'NaN') AS band_low,  -- An alpha_t below this alerts.
    nullif(c.band_high, 'NaN') AS band_high,  -- An alpha_t above this alerts.
    s.period_start,  -- The start of its latest closed period.
    worst.variable,  -- The variable whose PSI is highest against its limit.
    worst.psi,  -- That PSI.
    worst.psi_limit,  -- That limit.
    t.threshold,  -- The threshold that a scoring service should use now. It is always 1 under per_label.
    calibration.rise AS calibration_rise,  -- The evidence of more defaults in matured loans: 1 alerts.
    calibration.fall AS calibration_fall,  -- The evidence of fewer: 1 or more is a clear fall.
    CASE WHEN early_state.off_because = '' THEN early.rise END
        AS early_defaults_rise,  -- The evidence of more defaults in open loans: 1 alerts.
    nullif(early_state.off_because, '') AS early_defaults_off_because,  -- Why that signal is off, if it is.
    coalesce(e.accepted_to_date, 0) - coalesce(c.labelled_to_date, 0)
        AS awaiting_label,  -- Accepted loans of closed periods that have not yet been judged with a label.
    (
        SELECT count(*) FROM coverwatch.alerts a
        WHERE (a.model_id, a.segment) = (g.model_id, g.segment) AND a.resolved_at IS NULL
            AND a.confirmed_at IS NOT NULL AND a.severity <> 'info'
    ) AS alerts_firing,  -- Its warnings and critical alerts that are firing, acknowledged or not.
    nullif(c.default_coverage, 'NaN') AS default_coverage,  -- As in coverage.
    nullif(c.good_coverage, 'NaN') AS good_coverage,  -- As in coverage.
    nullif(c.review_share, 'NaN') AS review_share,  -- As in coverage.
    nullif(c.full_share, 'NaN') AS full_share,  -- As in coverage.
    nullif(t.good_threshold, 'NaN') AS good_threshold,  -- Under per_label, the set holds 0 if pd is at most this. Else null.
    nullif(t.default_threshold, 'NaN') AS default_threshold,  -- Under per_label, the set holds 1 if 1 - pd is at most this. Else null.
    (
        SELECT count(*) FROM coverwatch.alerts a
        WHERE (a.model_id, a.segment) = (g.model_id, g.segment) AND a.resolved_at IS NULL
            AND a.confirmed_at IS NOT NULL AND a.severity = 'info'
    ) AS notes  -- Its open alerts that are notes, and need nobody.
FROM coverwatch.models m
LEFT JOIN LATERAL (
    SELECT off_because FROM coverwatch.signal_states WHERE model_id = m.id ORDER BY at DESC LIMIT 1
) early_state ON true
JOIN (SELECT DISTINCT model_id, segment FROM coverwatch.segments) g ON g.model_id = m.id
LEFT JOIN LATERAL (
    SELECT * FROM coverwatch.coverage WHERE (model_id, segment) = (g.model_id, g.segment) ORDER BY at DESC LIMIT 1
) c ON true
LEFT JOIN LATERAL (
    SELECT * FROM coverwatch.stability WHERE (model_id, segment) = (g.model_id, g.segment) ORDER BY at DESC LIMIT 1
) s ON true
LEFT JOIN LATERAL (
    SELECT * FROM unnest(s.variables, s.psi, s.psi_limit) v (variable, psi, psi_limit)
    WHERE psi <> 'NaN' ORDER BY psi / psi_limit DESC LIMIT 1
) worst ON true
LEFT JOIN LATERAL (
    SELECT * FROM coverwatch.estimates WHERE (model_id, segment) = (g.model_id, g.segment) ORDER BY at DESC LIMIT 1
) e ON true
LEFT JOIN LATERAL (
    SELECT * FROM coverwatch.thresholds WHERE (model_id, segment) = (g.model_id, g.segment)
    ORDER BY at DESC, valid_from DESC LIMIT 1
) t ON true
LEFT JOIN LATERAL (
    SELECT * FROM coverwatch.calibration_cusums WHERE (model_id, segment) = (g.model_id, g.segment)
    ORDER BY at DESC LIMIT 1
) calibration ON true
LEFT JOIN (
    SELECT latest.model_id, look.*
    FROM coverwatch.models m,
        LATERAL (SELECT * FROM coverwatch.early_cusums WHERE model_id = m.id ORDER BY at DESC LIMIT 1) latest,
        unnest(latest.segments, latest.rise) look (segment, rise)
) early ON (early.model_id, early.segment) = (g.model_id, g.segment);
