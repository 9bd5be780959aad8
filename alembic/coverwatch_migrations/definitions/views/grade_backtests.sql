-- One row per segment, matured month, span and rating grade that had loans.
CREATE OR REPLACE VIEW monitoring.grade_backtests AS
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
    b.binomial_p,  -- The chance of at least this many defaults at the mean PD.
    nullif(b.correlated_p, 'NaN') AS correlated_p  -- The same, allowing for defaults that move together.
FROM coverwatch.models m
JOIN coverwatch.grade_backtests b ON b.model_id = m.id;
