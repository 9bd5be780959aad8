-- One row per distinct label received, whether or not its score has come.
CREATE OR REPLACE VIEW monitoring.labels AS
SELECT
    m.name AS model,  -- The model's name.
    l.loan_id AS id,  -- The loan's id.
    CASE WHEN m.has_pd THEN l.is_default END AS is_default,  -- What the label said; null if it gives no outcome.
    CASE WHEN m.settings ->> 'task' = 'interval' THEN l.value END AS value,  -- For an interval task, the number that came about.
    m.settings -> 'classes' ->> CASE WHEN m.settings ->> 'task' = 'multiclass' THEN l.value::integer END
        AS class,  -- For a multi-class task, the class that came about.
    l.observed_at,  -- When the lender knew, if given.
    l.defaulted_at,  -- When the loan defaulted, if given.
    NOT EXISTS (
        SELECT FROM coverwatch.scores s WHERE (s.model_id, s.loan_id) = (l.model_id, l.loan_id)
            AND (l.scored_at IS NULL OR l.scored_at = s.scored_at OR l.scored_at < m.pruned_before)
    ) AS orphan,  -- Whether no score of this model has this id, and this scored_at if one is given.
    l.tape_status,  -- For a row of a monthly tape: default, closed or open. Also open for a dated status of another feed.
    l.arrears_at,  -- When the loan fell behind, if given; on a tape, the month of a row in arrears.
    l.cured_at,  -- When its default ended, if given.
    l.scored_at,  -- For an account that is scored repeatedly, the score whose outcome this is, if given.
    l.is_default IS TRUE AND EXISTS (
        SELECT FROM coverwatch.scores s WHERE (s.model_id, s.loan_id) = (l.model_id, l.loan_id) AND CASE
            WHEN m.repeated THEN l.scored_at = s.scored_at AND l.defaulted_at < s.scored_at AND s.pd < 1 AND l.cured_at IS NULL
            ELSE coalesce(l.defaulted_at, l.observed_at) < s.scored_at - interval '744 hours'
        END
    ) AS before_score,  -- Whether it is a default that is dated too early to be the outcome of its score.
    l.booked_at,  -- When the loan was made, if given.
    l.closed_at,  -- When it ended, if given.
    l.excluded,  -- Why it has no outcome, if given.
    l.loss  -- The amount that was really lost, if given.
FROM coverwatch.models m
JOIN coverwatch.labels l ON l.model_id = m.id;
