-- One row per point of the reliability diagram of each row of backtests.
CREATE OR REPLACE VIEW monitoring.reliability AS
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
