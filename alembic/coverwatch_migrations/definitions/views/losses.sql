-- One row per month of scoring of a model with `exposure`: the whole book's expected loss beside its real one.
CREATE OR REPLACE VIEW monitoring.losses AS
SELECT
    m.name AS model,  -- The model's name.
    e.month_start,  -- The month in which their period of scoring began.
    e.exposure,  -- The exposure of the accepted loans.
    nullif(e.expected_loss, 'NaN') AS expected_loss,  -- The sum of PD times exposure times `loss_given_default`.
    coalesce(r.defaults, 0) AS defaults,  -- The dated defaults that have been reported so far.
    coalesce(l.with_loss, 0) AS with_loss,  -- The defaults whose loss is known, among the loans that are still stored.
    l.loss,  -- The sum of those losses, converted by `exchange_rates` as the exposure is.
    coverwatch.later(e.month_start, 1, '0', m.zone) <= m.judged_until AS is_matured  -- Whether all its loans are judged.
FROM coverwatch.models m
CROSS JOIN LATERAL (
    SELECT date_trunc('month', period_start, m.zone) AS month_start, sum(exposure) AS exposure,
        sum(expected_loss) AS expected_loss
    FROM coverwatch.exposures WHERE (model_id, segment) = (m.id, 'all') GROUP BY 1
) e
LEFT JOIN (
    SELECT model_id, date_trunc('month', cohort_start, zone) AS month_start, sum(defaults) AS defaults
    FROM coverwatch.reported_exposures JOIN coverwatch.models ON id = model_id WHERE segment = 'all' GROUP BY 1, 2
) r ON (r.model_id, r.month_start) = (m.id, e.month_start)
LEFT JOIN (
    SELECT own.name,
        date_trunc('month', date_trunc(coalesce(own.settings ->> 'period', 'day'), loan.scored_at, own.zone), own.zone) AS month_start,
        count(loan.loss) AS with_loss, sum(loan.loss * CASE WHEN own.settings ->> 'currency' IS NULL THEN 1 ELSE (
            SELECT min(rate::float8) FROM jsonb_each_text(own.settings -> 'exchange_rates') given (code, rate)
            WHERE upper(trim(code)) = upper(loan.fields ->> (own.settings ->> 'currency'))
        ) END) AS loss
    FROM (SELECT DISTINCT model_id, loan_id FROM coverwatch.labels WHERE loss IS NOT NULL) lost
    JOIN coverwatch.models own ON own.id = lost.model_id
    CROSS JOIN LATERAL (
        SELECT scored_at, loss, fields FROM monitoring.loans WHERE (model, id) = (own.name, lost.loan_id) OFFSET 0
    ) loan
    GROUP BY 1, 2
) l ON (l.name, l.month_start) = (m.name, e.month_start);
