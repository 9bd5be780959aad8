-- One row per row of a reference file, and per loan of a reference that retention has taken from the ledger.
CREATE OR REPLACE VIEW monitoring.reference_loans AS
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
    l.accepted,  -- False if no loan was made.
    CASE
        WHEN NOT m.has_pd OR l.excluded IS NOT NULL THEN NULL
        WHEN coalesce(l.defaulted_at, CASE WHEN m.defaults_only THEN l.observed_at END)
            > coverwatch.later(l.scored_at, m.horizon_months, m.horizon, m.zone) THEN 0
        ELSE coalesce(l.is_default::integer, CASE WHEN m.defaults_only AND l.accepted THEN 0 END)
    END AS outcome,  -- 1 for a default within the horizon, 0 for none, null if unknown.
    CASE WHEN l.is_default AND l.excluded IS NULL THEN coalesce(l.observed_at, l.defaulted_at) END
        AS default_reported_at,  -- When a default was reported, if given.
    (
        SELECT coalesce(jsonb_object_agg(m.field_names[position], value), '{}')
        FROM jsonb_array_elements(l.attributes::jsonb) WITH ORDINALITY entry (value, position)
        WHERE value <> 'null'
    ) AS fields,  -- The segment and feature fields, by name.
    l.arrears_at,  -- When it first fell behind, if given.
    l.no_loan,  -- not_booked or withdrawn, for an applicant who was neither accepted nor declined.
    l.excluded,  -- Why it has no outcome, such as sold.
    coalesce(l.weight, 1) AS weight  -- The loans that it stands for.
FROM coverwatch.models m
JOIN coverwatch.model_references r ON r.model_id = m.id
JOIN coverwatch.reference_rows l ON l.reference_id = r.id;
