-- One row per segment and judged cohort in which it had accepted loans.
CREATE OR REPLACE VIEW monitoring.coverage AS
SELECT
    m.name AS model,  -- The model's name.
    c.segment,  -- all, or field values such as grade=A,term=60.
    c.cohort_start,  -- The start of the period in which the loans were scored.
    c.at AS judged_at,  -- The cohort's end plus the horizon and the grace.
    c.status,  -- judged; warming_up while the reference is too small; incomplete while too few have labels.
    c.n,  -- Labelled loans.
    CASE WHEN m.has_pd THEN c.defaults END AS defaults,  -- Defaults among them.
    CASE WHEN m.has_pd THEN c.expected_defaults END AS expected_defaults,  -- The sum of their PDs.
    nullif(c.reference_coverage, 'NaN') AS reference_coverage,  -- The share covered by the reference's frozen threshold.
    nullif(c.aci_coverage, 'NaN') AS aci_coverage,  -- The share covered by ACI on the drift track.
    nullif(c.issued_coverage, 'NaN') AS issued_coverage,  -- The share covered by the threshold that applied to each loan when it was scored.
    nullif(c.alpha_t, 'NaN') AS alpha_t,  -- The drift track's level after the cohort.
    nullif(c.alpha_min, 'NaN') AS alpha_min,  -- Its lowest value during the cohort.
    nullif(c.alpha_max, 'NaN') AS alpha_max,  -- Its highest value during the cohort.
    nullif(c.band_low, 'NaN') AS band_low,  -- An alpha_t below this alerts.
    nullif(c.band_high, 'NaN') AS band_high,  -- An alpha_t above this alerts.
    nullif(nullif(c.set_size, 'NaN'), 'Infinity')
        AS set_size,  -- The mean number of labels in the issued sets, or the intervals' mean width; null if unbounded.
    c.accepted,  -- Accepted loans, with a label or without.
    nullif(c.default_coverage, 'NaN') AS default_coverage,  -- The share of defaulters whose issued set held a default; null without defaults.
    nullif(c.good_coverage, 'NaN') AS good_coverage,  -- The share of good loans whose issued set held a repayment; null without good loans.
    nullif(c.review_share, 'NaN') AS review_share,  -- The share of the labelled loans' issued sets that held no label or several; null for intervals.
    nullif(c.full_share, 'NaN') AS full_share  -- The share of those sets that ruled nothing out.
FROM coverwatch.models m
JOIN coverwatch.coverage c ON c.model_id = m.id;
