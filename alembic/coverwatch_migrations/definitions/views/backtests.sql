-- One row per segment, matured month and span.
CREATE OR REPLACE VIEW monitoring.backtests AS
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
    nullif(b.null_reason, '') AS null_reason,  -- Why a figure in this row is null.
    nullif(b.correlated_p, 'NaN') AS correlated_p,  -- As binomial_p, but allowing for defaults that move together.
    nullif(b.ecb_auc_p, 'NaN') AS ecb_auc_p,  -- The ECB's test of a fall in AUC, which takes the reference's as exact.
    nullif(b.herfindahl_index, 'NaN') AS herfindahl_index,  -- The ECB's index of concentration over the rating scale, for the whole book.
    nullif(b.initial_herfindahl_index, 'NaN') AS initial_herfindahl_index,  -- The same in the reference.
    nullif(b.concentration_p, 'NaN') AS concentration_p  -- The ECB's test; small when the grades have become more concentrated.
FROM coverwatch.models m
JOIN coverwatch.backtests b ON b.model_id = m.id;
