-- One row per score, with its outcome as known at the model's clock.
CREATE OR REPLACE VIEW monitoring.loans AS
SELECT
    m.name AS model,  -- The model's name.
    s.loan_id AS id,  -- The loan's id, or the account's.
    s.scored_at,  -- When it was scored.
    CASE WHEN m.has_pd THEN s.pd END AS pd,  -- The predicted probability of default.
    s.accepted,  -- False if the decision says that no loan is made, so that no label is expected.
    judged.outcome,  -- 1 for a default within the horizon, 0 for none, null while unknown or if none is owed.
    CASE WHEN NOT m.has_pd THEN s.pd END AS prediction,  -- For another task, the point prediction or the highest probability.
    CASE WHEN m.settings ->> 'task' = 'interval' THEN o.value END AS value,  -- For an interval task, the number that came about.
    m.settings -> 'classes' ->> CASE WHEN m.settings ->> 'task' = 'multiclass' THEN o.value::integer END
        AS class,  -- For a multi-class task, the class that came about.
    CASE WHEN owed.is_owed THEN coalesce(o.reported_at, a.reported_at) END
        AS default_reported_at,  -- When a default within the horizon was first reported.
    (
        SELECT coalesce(jsonb_object_agg(m.field_names[position], value), '{}')
        FROM jsonb_array_elements(s.attributes::jsonb) WITH ORDINALITY entry (value, position)
        WHERE value <> 'null'
    ) AS fields,  -- The segment and feature fields, by name.
    a.in_default,  -- Whether an account that is scored repeatedly was in default then. Such a score is in no figure.
    CASE
        WHEN NOT s.accepted THEN coalesce(s.no_loan, 'declined')
        WHEN NOT m.has_pd OR a.in_default THEN NULL
        WHEN x.not_booked THEN CASE WHEN x.left_at < m.clock THEN 'not_booked' ELSE 'offered' END
        WHEN x.excluded IS NOT NULL THEN 'excluded'
        WHEN judged.outcome = 1 THEN 'defaulted'
        WHEN x.closed_at < least(h.ends_at, contract.ends_at - interval '744 hours') THEN 'repaid_early'
        WHEN judged.outcome = 0 THEN 'good'
        ELSE 'open'
    END AS state,  -- declined, withdrawn, offered, not_booked, open, excluded, repaid_early, good or defaulted.
    x.booked_at,  -- When the loan was made, if a label says so.
    x.closed_at,  -- When it ended, if a label says so.
    x.excluded,  -- Why it has no outcome, such as sold.
    contract.ends_at,  -- The end of its contract, with the setting ends_at.
    CASE WHEN m.has_pd THEN coalesce((
        SELECT odds / (1 + odds) FROM coverwatch.adjustments j, LATERAL (
            SELECT j.odds_ratio * (j.pivot / (1 - j.pivot)) ^ (1 - j.slope) * (s.pd / (1 - s.pd)) ^ j.slope AS odds
        ) adjusted
        WHERE j.model_id = m.id AND j.approved_at IS NOT NULL AND s.pd > 1e-30 AND s.pd < 1
            AND s.scored_at >= j.valid_from AND s.scored_at < least(j.expires_at, j.ended_at)
            AND NOT EXISTS (
                SELECT FROM jsonb_each(j.spellings) field
                WHERE NOT field.value @> jsonb_build_array(s.attributes::jsonb -> (array_position(m.field_names, field.key) - 1))
            )
        ORDER BY j.id DESC LIMIT 1
    ), s.pd) END AS adjusted_pd,  -- The PD under the adjustment that was in force when it was scored, or else pd.
    CASE WHEN judged.outcome = 1 THEN (
        SELECT loss FROM coverwatch.labels l
        WHERE (l.model_id, l.loan_id) = (m.id, s.loan_id) AND abs(loss) < 1e18 AND (l.observed_at < m.clock) IS NOT false
        ORDER BY l.observed_at DESC NULLS LAST, loss DESC LIMIT 1
    ) END AS loss  -- For a default, the amount that was really lost, by the latest label that gives one.
FROM coverwatch.models m
CROSS JOIN LATERAL (
    SELECT m.booking_window IS NOT NULL
        OR EXISTS (SELECT FROM coverwatch.labels WHERE model_id = m.id AND excluded IS NOT NULL) AS can_leave
    OFFSET 0
) book
JOIN coverwatch.scores s ON s.model_id = m.id
CROSS JOIN LATERAL (SELECT coverwatch.later(s.scored_at, m.horizon_months, m.horizon, m.zone) AS ends_at) h
LEFT JOIN LATERAL (
    /* The function's body and not a call, which would read the labels with the analyst's rights. */
    SELECT found.* FROM (
        SELECT CASE WHEN NOT m.repeated THEN m.id END AS model, s.loan_id AS loan,
            s.scored_at AS score_time,
            h.ends_at AS horizon_end,
            m.defaults_only OR m.repeated AS defaults_only, coalesce(m.clock, '-infinity') AS clock,
            '{}'::bigint[] AS unseen_batches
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
) a ON true
LEFT JOIN LATERAL (
    /* Aggregates of the one row tell the planner that it may drop this join from a query that does not use it. */
    SELECT bool_or(found.not_booked) AS not_booked, min(found.excluded) AS excluded, min(found.left_at) AS left_at,
        min(found.booked_at) AS booked_at, min(found.closed_at) AS closed_at
    FROM (
        SELECT m.id AS model, s.loan_id AS loan, s.scored_at AS score_time, h.ends_at AS horizon_end,
            s.scored_at + m.booking_window AS booking_end, coalesce(m.clock, '-infinity') AS clock,
            '{}'::bigint[] AS unseen_batches
    ) arguments, LATERAL (
        INCLUDE ../fragments/exit.sql
    ) found (not_booked, excluded, left_at, booked_at, closed_at)
) x ON true
CROSS JOIN LATERAL (
    /* Apart from x, so that a model whose loans cannot leave pays nothing for its outcomes. */
    SELECT NOT book.can_leave OR (
        SELECT NOT found.not_booked AND found.excluded IS NULL FROM (
            SELECT m.id AS model, s.loan_id AS loan, s.scored_at AS score_time, h.ends_at AS horizon_end,
                s.scored_at + m.booking_window AS booking_end, coalesce(m.clock, '-infinity') AS clock,
                '{}'::bigint[] AS unseen_batches
        ) arguments, LATERAL (
            INCLUDE ../fragments/exit.sql
        ) found (not_booked, excluded)
    ) AS is_owed
) owed
CROSS JOIN LATERAL (
    SELECT CASE WHEN m.has_pd AND owed.is_owed THEN
        coalesce(o.outcome, a.outcome, CASE
            WHEN m.defaults_only AND s.accepted AND s.scored_at < m.judged_until AND NOT a.in_default THEN 0
        END)
    END AS outcome
) judged
CROSS JOIN LATERAL (
    SELECT CASE WHEN m.settings ->> 'ends_at' IS NOT NULL THEN (
        SELECT to_timestamp(seconds::float8)
        FROM (SELECT s.attributes::jsonb -> (array_position(m.field_names, m.settings ->> 'ends_at') - 1) AS seconds) stored
        WHERE CASE WHEN jsonb_typeof(seconds) = 'number' THEN seconds::numeric BETWEEN 31536000 AND 31557600000 END
    ) END AS ends_at
) contract;
