-- One row per score, with its outcome as known at the model's clock.
CREATE OR REPLACE VIEW monitoring.loans AS
SELECT
    m.name AS model,  -- The model's name.
    s.loan_id AS id,  -- The loan's id, or the account's.
    s.scored_at,  -- When it was scored.
    CASE WHEN m.has_pd THEN s.pd END AS pd,  -- The predicted probability of default.
    s.accepted,  -- False for a declined applicant, who expects no label.
    CASE WHEN m.has_pd THEN
        coalesce(o.outcome, a.outcome, CASE
            WHEN m.defaults_only AND s.accepted AND s.scored_at < m.judged_until AND NOT a.in_default THEN 0
        END)
    END AS outcome,  -- 1 for a default within the horizon, 0 for none, null while unknown.
    CASE WHEN NOT m.has_pd THEN s.pd END AS prediction,  -- For another task, the point prediction or the highest probability.
    CASE WHEN m.settings ->> 'task' = 'interval' THEN o.value END AS value,  -- For an interval task, the number that came about.
    m.settings -> 'classes' ->> CASE WHEN m.settings ->> 'task' = 'multiclass' THEN o.value::integer END
        AS class,  -- For a multi-class task, the class that came about.
    coalesce(o.reported_at, a.reported_at) AS default_reported_at,  -- When a default within the horizon was first reported.
    (
        SELECT coalesce(jsonb_object_agg(m.field_names[position], value), '{}')
        FROM jsonb_array_elements(s.attributes::jsonb) WITH ORDINALITY entry (value, position)
        WHERE value <> 'null'
    ) AS fields,  -- The segment and feature fields, by name.
    a.in_default  -- Whether an account that is scored repeatedly was in default then. Such a score is in no figure.
FROM coverwatch.models m
JOIN coverwatch.scores s ON s.model_id = m.id
CROSS JOIN LATERAL (SELECT coverwatch.later(s.scored_at, m.horizon_months, m.horizon, m.zone) AS ends_at) h
LEFT JOIN LATERAL (
    /* The function's body and not a call, which would read the labels with the analyst's rights. */
    SELECT found.* FROM (
        SELECT CASE WHEN NOT m.repeated THEN m.id END AS model, s.loan_id AS loan,
            s.scored_at AS score_time,
            h.ends_at AS horizon_end,
            m.defaults_only, coalesce(m.clock, '-infinity') AS clock, '{}'::bigint[] AS unseen_batches
    ) arguments, LATERAL (
        INCLUDE ../fragments/outcome.sql
    ) found (outcome, reported_at, value)
) o ON true
LEFT JOIN LATERAL (
    /* For a model on "once", these arguments find nothing and read no label. */
    SELECT found.* FROM (
        SELECT CASE WHEN m.repeated THEN m.id END AS model, s.loan_id AS loan, s.scored_at AS score_time,
            CASE WHEN m.repeated THEN s.pd ELSE 0 END AS score_pd, h.ends_at AS horizon_end,
            m.defaults_only OR NOT m.repeated AS defaults_only, coalesce(m.clock, '-infinity') AS clock,
            '{}'::bigint[] AS unseen_batches
    ) arguments, LATERAL (
        INCLUDE ../fragments/account_outcome.sql
    ) found (outcome, reported_at, defaulted_at, in_default)
) a ON true;
