-- One row per month and pair of grades: where the accounts of a month before stood at the month's end. A pair without accounts has none.
CREATE OR REPLACE VIEW monitoring.migrations AS
SELECT
    m.name AS model,  -- The model's name.
    r.month_start,  -- The month in which they moved.
    c.from_grade,  -- The grade of the account's last score a month before.
    c.to_grade,  -- The grade of its last score in the month; default if it defaulted in between; exit if it has no score.
    c.n,  -- The number of accounts.
    c.share,  -- Their share of those that began in from_grade.
    array_position(r.grades, c.from_grade) AS from_rank,  -- Its place by mean PD, 1 for the lowest; null for a missing grade.
    array_position(r.grades, c.to_grade) AS to_rank,  -- Likewise; also null for default and exit.
    c.z,  -- Negative if more accounts moved here than to the next grade towards their own.
    c.p_value  -- The one-sided p-value of that.
FROM coverwatch.models m
JOIN coverwatch.rating_migrations r ON r.model_id = m.id AND r.span = 'month'
CROSS JOIN LATERAL unnest(r.from_grade, r.to_grade, r.n, r.share, r.z, r.p_value) c (from_grade, to_grade, n, share, z, p_value)
WHERE m.repeated;
