-- One row per month in which applicants got no score, as `input.no_score_values` tells. They are in no other figure.
CREATE OR REPLACE VIEW monitoring.unscored AS
SELECT
    m.name AS model,  -- The model's name.
    u.month_start,  -- The month in which they applied.
    u.unscored,  -- The applicants without a score.
    s.scored,  -- The applicants with one.
    u.unscored::float8 / (u.unscored + s.scored) AS share  -- The share without a score.
FROM coverwatch.models m
CROSS JOIN LATERAL (
    SELECT date_trunc('month', scored_at, m.zone) AS month_start, count(*) AS unscored FROM coverwatch.unscored own
    WHERE model_id = m.id AND NOT EXISTS (
        SELECT FROM coverwatch.scores
        WHERE (model_id, loan_id) = (m.id, own.loan_id) AND (NOT m.repeated OR scored_at = own.scored_at)
    )
    GROUP BY 1
) u
CROSS JOIN LATERAL (
    SELECT count(*) AS scored FROM coverwatch.scores
    WHERE model_id = m.id AND scored_at >= u.month_start AND scored_at < coverwatch.later(u.month_start, 1, '0', m.zone)
) s;
