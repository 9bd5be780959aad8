CREATE SCHEMA IF NOT EXISTS monitoring;

-- One row per model.
CREATE VIEW monitoring.models AS
SELECT
    m.name AS model,  -- The model's name in the settings.
    m.clock,  -- The event time that the model has reached.
    m.computed_to,  -- Figures exist up to this time; it trails the clock while catching up.
    m.judged_until,  -- Loans scored before this time have been judged.
    m.stale <> '[]' AS restating,  -- Whether earlier figures are being recomputed.
    m.settings,  -- The settings that the figures follow.
    m.fingerprint  -- A hash of the settings that affect figures, and of the engine's version.
FROM coverwatch.models m;

-- One row per score, with its outcome as known at the model's clock.
CREATE VIEW monitoring.loans AS
SELECT
    m.name AS model,  -- The model's name.
    s.loan_id AS id,  -- The loan's id.
    s.scored_at,  -- When it was scored.
    CASE WHEN m.has_pd THEN s.pd END AS pd,  -- The predicted probability of default.
    s.accepted,  -- False for a declined applicant, who expects no label.
    CASE WHEN m.has_pd THEN
        coalesce(o.outcome, CASE WHEN m.defaults_only AND s.accepted AND s.scored_at < m.judged_until THEN 0 END)
    END AS outcome,  -- 1 for a default within the horizon, 0 for none, null while unknown.
    CASE WHEN NOT m.has_pd THEN s.pd END AS prediction,  -- For another task, the point prediction or the highest probability.
    CASE WHEN m.settings ->> 'task' = 'interval' THEN o.value END AS value,  -- For an interval task, the number that came about.
    m.settings -> 'classes' ->> CASE WHEN m.settings ->> 'task' = 'multiclass' THEN o.value::integer END
        AS class,  -- For a multi-class task, the class that came about.
    o.reported_at AS default_reported_at,  -- When a default within the horizon was first reported.
    (
        SELECT coalesce(jsonb_object_agg(m.field_names[position], value), '{}')
        FROM jsonb_array_elements(s.attributes::jsonb) WITH ORDINALITY entry (value, position)
        WHERE value <> 'null'
    ) AS fields  -- The segment and feature fields, by name.
FROM coverwatch.models m
JOIN coverwatch.scores s ON s.model_id = m.id
LEFT JOIN LATERAL (
    /* The function's body and not a call, which would read the labels with the analyst's rights. */
    SELECT found.* FROM (
        SELECT m.id AS model, s.loan_id AS loan, s.scored_at + m.horizon AS horizon_end, m.defaults_only,
            coalesce(m.clock, '-infinity') AS clock, '{}'::bigint[] AS unseen_batches
    ) arguments, LATERAL (
        INCLUDE 0001_outcome.inc
    ) found (outcome, reported_at, value)
) o ON true;

-- One row per distinct label received, whether or not its score has come.
CREATE VIEW monitoring.labels AS
SELECT
    m.name AS model,  -- The model's name.
    l.loan_id AS id,  -- The loan's id.
    CASE WHEN m.has_pd THEN l.is_default END AS is_default,  -- What the label said.
    CASE WHEN m.settings ->> 'task' = 'interval' THEN l.value END AS value,  -- For an interval task, the number that came about.
    m.settings -> 'classes' ->> CASE WHEN m.settings ->> 'task' = 'multiclass' THEN l.value::integer END
        AS class,  -- For a multi-class task, the class that came about.
    l.observed_at,  -- When the lender knew, if given.
    l.defaulted_at,  -- When the loan defaulted, if given.
    NOT EXISTS (SELECT FROM coverwatch.scores s WHERE (s.model_id, s.loan_id) = (l.model_id, l.loan_id))
        AS orphan,  -- Whether no score of this model has this id.
    l.tape_status  -- For a row of a monthly tape: default, closed or open.
FROM coverwatch.models m
JOIN coverwatch.labels l ON l.model_id = m.id;

-- One row per loan with different scores, or with opposite labels that no later observed_at settles.
CREATE VIEW monitoring.conflicts AS
SELECT
    m.name AS model,  -- The model's name.
    c.loan_id AS id,  -- The loan's id.
    c.feed,  -- scores or labels.
    c.versions  -- What was received, the winner first.
FROM coverwatch.models m
JOIN (
    SELECT model_id, loan_id, 'scores' AS feed, jsonb_agg(
        jsonb_build_object('scored_at', scored_at, 'pd', pd, 'accepted', accepted, 'fields', attributes::jsonb)
        ORDER BY scored_at, jsonb_array_length(attributes::jsonb) DESC, pd DESC, accepted DESC, attributes
    ) AS versions
    FROM coverwatch.score_versions GROUP BY model_id, loan_id
    UNION ALL
    SELECT model_id, loan_id, 'labels', jsonb_agg(
        jsonb_build_object('default', is_default::integer, 'value', value, 'observed_at', observed_at, 'defaulted_at', defaulted_at)
        ORDER BY observed_at DESC NULLS LAST, is_default DESC, value DESC, defaulted_at
    )
    FROM coverwatch.labels WHERE tape_status IS NULL GROUP BY model_id, loan_id
    HAVING bool_or(is_default) AND bool_or(NOT is_default) AND (
        bool_or(observed_at IS NULL)
        OR max(observed_at) FILTER (WHERE is_default) = max(observed_at) FILTER (WHERE NOT is_default)
    ) OR count(DISTINCT value) > 1 AND count(DISTINCT observed_at) < count(*)
) c ON c.model_id = m.id;

-- One row per segment and judged cohort in which it had accepted loans.
CREATE VIEW monitoring.coverage AS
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
    c.accepted  -- Accepted loans, with a label or without.
FROM coverwatch.models m
JOIN coverwatch.coverage c ON c.model_id = m.id;

-- One row per segment, variable and closed period in which the segment had applicants.
CREATE VIEW monitoring.stability AS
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
    s.reference_n,  -- Applicants in the segment's reference.
    CASE
        WHEN v.psi = 'NaN' THEN 'the segment is still gathering its reference'
        WHEN v.ks = 'NaN' THEN 'ks and cramer_von_mises need numbers on both sides'
    END AS null_reason  -- Why a figure in this row is null.
FROM coverwatch.models m
JOIN coverwatch.stability s ON s.model_id = m.id
CROSS JOIN unnest(s.variables, s.psi, s.psi_limit, s.ks, s.cvm, s.kl, s.js) v (variable, psi, psi_limit, ks, cvm, kl, js);

-- One row per bin of each segment and variable: what PSI is measured against.
CREATE VIEW monitoring.bins AS
SELECT
    m.name AS model,  -- The model's name.
    b.segment,  -- The segment.
    b.variable,  -- pd or a feature.
    b.valid_from,  -- The bins apply to periods from this time.
    bin.position::integer AS position,  -- The bins' order.
    bin.label AS bin,  -- A range, a category, (missing), (unseen) or (rare).
    b.edges[bin.position - 4] AS above,  -- A range holds the numbers above this; null if it is open below.
    b.edges[bin.position - 3] AS up_to,  -- A range holds the numbers up to and including this; null if it is open above.
    bin.count::integer AS reference_count  -- Reference rows in the bin.
FROM coverwatch.models m
JOIN coverwatch.bins b ON b.model_id = m.id
CROSS JOIN unnest(b.labels, b.reference_counts) WITH ORDINALITY bin (label, count, position);

-- One row per segment and change of the threshold that a scoring service should use.
CREATE VIEW monitoring.thresholds AS
SELECT
    m.name AS model,  -- The model's name.
    t.segment,  -- The segment.
    t.valid_from,  -- It applies to loans scored from this time until the next change.
    t.threshold  -- The set holds each outcome whose score is at most this. For PDs the score is abs(y - pd), and 1 gives the full set.
FROM coverwatch.models m
JOIN coverwatch.thresholds t ON t.model_id = m.id;

-- One row per segment and closed period: what the PDs alone predict for accepted loans, and what came of it.
CREATE VIEW monitoring.estimates AS
SELECT
    m.name AS model,  -- The model's name.
    e.segment,  -- The segment.
    e.period_start,  -- The start of the period.
    e.applicants,  -- Applicants scored.
    e.accepted,  -- Those accepted.
    nullif(e.default_rate, 'NaN') AS expected_default_rate,  -- The mean PD.
    nullif(e.auc, 'NaN') AS expected_auc,  -- The AUC if the PDs are right.
    nullif(e.brier, 'NaN') AS expected_brier,  -- The Brier score if the PDs are right.
    nullif(e.coverage, 'NaN') AS expected_coverage,  -- The coverage of the issued sets if the PDs are right.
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
    END AS null_reason  -- Why a figure in this row is null.
FROM coverwatch.models m
JOIN coverwatch.estimates e ON e.model_id = m.id
LEFT JOIN coverwatch.coverage c ON (c.model_id, c.segment, c.at) = (e.model_id, e.segment, e.at + m.wait);

-- One row per segment and look of the signals calibration and early_defaults.
CREATE VIEW monitoring.cusums AS
SELECT
    m.name AS model,  -- The model's name.
    c.segment,  -- The segment.
    c.signal,  -- calibration or early_defaults.
    c.period_start,  -- The cohort judged, or the period in which defaults were reported.
    c.at AS looked_at,  -- When the evidence was weighed.
    c.defaults::integer AS defaults,  -- Defaults at this look.
    c.expected_defaults,  -- Defaults expected at the level that is watched.
    c.rise,  -- The evidence of a rise, as a share of its limit: 1 alerts.
    c.fall  -- The same for a fall, which is information and never alerts.
FROM coverwatch.models m
JOIN (
    SELECT model_id, at, period_start, 'calibration' AS signal, segment, defaults, expected_defaults, rise, fall
    FROM coverwatch.calibration_cusums
    UNION ALL
    SELECT model_id, at, period_start, 'early_defaults', look.*
    FROM coverwatch.early_cusums, unnest(segments, defaults, expected_defaults, rise, fall) look
) c ON c.model_id = m.id;

-- One row per segment and state of its labelled reference, with the standing gap between PDs and defaults.
CREATE VIEW monitoring.baselines AS
SELECT
    m.name AS model,  -- The model's name.
    b.segment,  -- The segment.
    b.valid_from,  -- It applies to loans scored from this time.
    b.n,  -- Accepted reference loans with a label.
    CASE WHEN m.has_pd THEN b.defaults END AS defaults,  -- Defaults among them.
    CASE WHEN m.has_pd THEN b.expected_defaults END AS expected_defaults,  -- The sum of their PDs.
    nullif(b.threshold, 'NaN') AS threshold,  -- The frozen split-conformal threshold; null while warming up.
    nullif(b.auc, 'NaN') AS auc,  -- The reference's AUC.
    b.odds_ratio,  -- Odds of default over the PDs' odds where the reference clearly contradicts them, else 1.
    b.odds_low,  -- The odds ratio from which a fall is watched for.
    b.odds_high  -- The odds ratio from which a rise is watched for.
FROM coverwatch.models m
JOIN coverwatch.baselines b ON b.model_id = m.id;

-- One row per reference: the one in the settings, and each rebaseline.
CREATE VIEW monitoring.reference_history AS
SELECT
    m.name AS model,  -- The model's name.
    r.id AS reference_id,  -- The key of reference_loans.
    r.valid_from,  -- It applies to loans scored from this time; null for the first.
    r.learn_until,  -- The ledger's loans scored from valid_from until this time are part of it.
    r.population_only,  -- Whether it replaces only what PSI compares with.
    r.source,  -- The name of its file, if it had one.
    r.digest,  -- A hash of its rows as they were read.
    r.reason,  -- Why it was put in force.
    r.recorded_by,  -- The user who did so.
    r.recorded_at  -- When, in wall time.
FROM coverwatch.models m
JOIN coverwatch.model_references r ON r.model_id = m.id;

-- One row per row of a reference file.
CREATE VIEW monitoring.reference_loans AS
SELECT
    m.name AS model,  -- The model's name.
    r.id AS reference_id,  -- The key of reference_history.
    l.row_number,  -- Its place among the file's usable rows.
    l.scored_at,  -- When it was scored, if given.
    CASE WHEN m.has_pd THEN l.pd END AS pd,  -- The predicted probability of default.
    CASE WHEN NOT m.has_pd THEN l.pd END AS prediction,  -- For another task, the point prediction or the highest probability.
    CASE WHEN m.settings ->> 'task' = 'interval' THEN l.value END AS value,  -- For an interval task, the number that came about.
    m.settings -> 'classes' ->> CASE WHEN m.settings ->> 'task' = 'multiclass' THEN l.value::integer END
        AS class,  -- For a multi-class task, the class that came about.
    l.accepted,  -- False for a declined applicant.
    CASE
        WHEN NOT m.has_pd THEN NULL
        WHEN coalesce(l.defaulted_at, CASE WHEN m.defaults_only THEN l.observed_at END) > l.scored_at + m.horizon THEN 0
        ELSE coalesce(l.is_default::integer, CASE WHEN m.defaults_only AND l.accepted THEN 0 END)
    END AS outcome,  -- 1 for a default within the horizon, 0 for none, null if unknown.
    CASE WHEN l.is_default THEN coalesce(l.observed_at, l.defaulted_at) END
        AS default_reported_at,  -- When a default was reported, if given.
    (
        SELECT coalesce(jsonb_object_agg(m.field_names[position], value), '{}')
        FROM jsonb_array_elements(l.attributes::jsonb) WITH ORDINALITY entry (value, position)
        WHERE value <> 'null'
    ) AS fields  -- The segment and feature fields, by name.
FROM coverwatch.models m
JOIN coverwatch.model_references r ON r.model_id = m.id
JOIN coverwatch.reference_rows l ON l.reference_id = r.id;

-- One row per segment, matured month and span.
CREATE VIEW monitoring.backtests AS
SELECT
    m.name AS model,  -- The model's name.
    b.segment,  -- The segment.
    b.month_start,  -- The month in which the loans were scored; for a year, its last month.
    b.span,  -- month, or year for the trailing twelve months.
    b.n,  -- Labelled loans, leaving out incomplete cohorts.
    b.defaults,  -- Defaults among them.
    nullif(b.mean_pd, 'NaN') AS mean_pd,  -- Their mean PD.
    b.defaults::float8 / nullif(b.n, 0) AS default_rate,  -- Defaults over loans.
    nullif(b.jeffreys_p, 'NaN') AS jeffreys_p,  -- The Jeffreys test; small when the PDs are too low.
    nullif(b.binomial_p, 'NaN') AS binomial_p,  -- The chance of at least this many defaults at the mean PD.
    b.grades,  -- Grades with loans: the degrees of freedom of Hosmer-Lemeshow.
    nullif(b.hosmer_lemeshow, 'NaN') AS hosmer_lemeshow,  -- The Hosmer-Lemeshow statistic over the grades.
    nullif(b.hosmer_lemeshow_p, 'NaN') AS hosmer_lemeshow_p,  -- Its p-value.
    nullif(b.auc, 'NaN') AS auc,  -- The area under the ROC curve.
    nullif(b.auc_low, 'NaN') AS auc_low,  -- The low end of its 95% DeLong interval.
    nullif(b.auc_high, 'NaN') AS auc_high,  -- The high end.
    2 * nullif(b.auc, 'NaN') - 1 AS gini,  -- Twice the AUC, less one.
    2 * nullif(b.auc_low, 'NaN') - 1 AS gini_low,  -- The low end of its 95% interval.
    2 * nullif(b.auc_high, 'NaN') - 1 AS gini_high,  -- The high end.
    nullif(b.reference_auc, 'NaN') AS reference_auc,  -- The AUC in the segment's reference.
    nullif(b.auc_p, 'NaN') AS auc_p,  -- A one-sided test; small when the AUC has fallen from the reference's.
    nullif(b.ks, 'NaN') AS ks,  -- The largest gap between the PD distributions of defaults and good loans.
    nullif(b.brier, 'NaN') AS brier,  -- The mean squared difference of outcome and PD.
    nullif(b.accuracy, 'NaN') AS accuracy,  -- Accuracy when a PD at or above the cutoff predicts default.
    nullif(b.f1, 'NaN') AS f1,  -- F1 at the same cutoff.
    nullif(b.herfindahl, 'NaN') AS herfindahl,  -- The sum of the grades' squared shares of the loans.
    nullif(b.null_reason, '') AS null_reason  -- Why a figure in this row is null.
FROM coverwatch.models m
JOIN coverwatch.backtests b ON b.model_id = m.id;

-- One row per segment, matured month, span and rating grade that had loans.
CREATE VIEW monitoring.grade_backtests AS
SELECT
    m.name AS model,  -- The model's name.
    b.segment,  -- The segment.
    b.month_start,  -- The month in which the loans were scored; for a year, its last month.
    b.span,  -- month, or year for the trailing twelve months.
    b.grade,  -- The value of the grade field, or a band of PDs if the model has none.
    b.n,  -- Labelled loans, leaving out incomplete cohorts.
    b.defaults,  -- Defaults among them.
    b.mean_pd,  -- Their mean PD.
    b.defaults::float8 / b.n AS default_rate,  -- Defaults over loans.
    b.jeffreys_p,  -- The Jeffreys test; small when the PD is too low.
    b.binomial_p  -- The chance of at least this many defaults at the mean PD.
FROM coverwatch.models m
JOIN coverwatch.grade_backtests b ON b.model_id = m.id;

-- One row per point of the reliability diagram of each row of backtests.
CREATE VIEW monitoring.reliability AS
SELECT
    m.name AS model,  -- The model's name.
    b.segment,  -- The segment.
    b.month_start,  -- The month in which the loans were scored; for a year, its last month.
    b.span,  -- month, or year for the trailing twelve months.
    d.decile::integer AS decile,  -- The tenth of the loans by PD, from 1; equal PDs stay together.
    d.n::integer AS n,  -- Labelled loans.
    d.mean_pd,  -- Their mean PD.
    d.default_rate,  -- Their default rate.
    d.isotonic_rate  -- The mean of the isotonic regression of outcome on PD over these loans.
FROM coverwatch.models m
JOIN coverwatch.backtests b ON b.model_id = m.id
CROSS JOIN unnest(b.decile_n, b.decile_pd, b.decile_default_rate, b.decile_isotonic)
    WITH ORDINALITY d (n, mean_pd, default_rate, isotonic_rate, decile)
WHERE d.n > 0;

-- One row per protected group, measure and period, over the trailing fairness window.
CREATE VIEW monitoring.fairness AS
SELECT
    m.name AS model,  -- The model's name.
    f.segment AS protected_group,  -- The field and its value, such as gender=F.
    f.measure,  -- approval, review (manual) or coverage; the last two of the sets as issued.
    f.period_start,  -- The start of the last period of the window.
    f.n,  -- The group's applicants in the window; for coverage, its matured loans.
    f.rate,  -- The group's rate.
    nullif(f.compared_with, '') AS compared_with,  -- The reference group for approval, else the other groups.
    f.compared_n,  -- Their number.
    nullif(f.compared_rate, 'NaN') AS compared_rate,  -- Their rate.
    CASE WHEN f.measure = 'approval' THEN f.rate / nullif(nullif(f.compared_rate, 'NaN'), 0) END
        AS adverse_impact_ratio,  -- For approval, the group's rate over the reference group's.
    f.rate - nullif(f.compared_rate, 'NaN') AS gap,  -- The group's rate less the other.
    nullif(f.alert_limit, 'NaN') AS alert_limit,  -- The ratio below which, or the adverse gap above which, it alerts.
    CASE
        WHEN f.compared_n = 0 THEN 'no group to compare with'
        WHEN f.measure = 'approval' AND f.compared_rate = 0 THEN 'the reference group has no approvals'
        WHEN f.alert_limit = 'NaN' THEN 'too few applicants, or an unknown group'
    END AS null_reason  -- Why a figure in this row is null.
FROM coverwatch.models m
JOIN coverwatch.fairness f ON f.model_id = m.id;

-- One row per segment: its latest figures.
CREATE VIEW monitoring.segment_status AS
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
    t.threshold,  -- The threshold that a scoring service should use now.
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
            AND a.confirmed_at IS NOT NULL
    ) AS alerts_firing  -- Its alerts that are firing, acknowledged or not.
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

-- One row per event that could not be used.
CREATE VIEW monitoring.rejected_events AS
SELECT
    m.name AS model,  -- The model's name.
    r.source,  -- The file or the topic.
    r.position,  -- The line, or the partition and offset.
    r.reason,  -- What is wrong with it.
    r.payload,  -- The event as it came, with bytes that are not text escaped.
    r.feed,  -- scores, labels or reference.
    r.rejected_at,  -- When it was set aside, in wall time.
    r.cause  -- The reason without the event's own values, to group by.
FROM coverwatch.models m
JOIN coverwatch.rejected_events r ON r.model_id = m.id;

-- One row per time that earlier figures were recomputed.
CREATE VIEW monitoring.restatements AS
SELECT
    m.name AS model,  -- The model's name.
    r.causes,  -- What made it necessary.
    r.restated_from,  -- The first step affected, in event time.
    r.restated_to,  -- How far the recomputing went before it rejoined the stored state or the clock.
    r.changed_rows,  -- Stored rows that changed, appeared or went.
    r.started_at,  -- When it began, in wall time.
    r.finished_at  -- When it ended; null while it is under way.
FROM coverwatch.models m
JOIN coverwatch.restatements r ON r.model_id = m.id;
