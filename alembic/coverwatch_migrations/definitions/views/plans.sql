-- One row per limit of each version of a model's plan. A month is judged by the highest version that is valid for it.
CREATE OR REPLACE VIEW monitoring.plans AS
SELECT
    m.name AS model,  -- The model's name.
    v.id AS version,  -- A later version has a higher number.
    v.plan ->> 'name' AS plan,  -- The plan's name. Null if the model has had none since.
    v.valid_from,  -- The first month that it applies to. Null for all the model's history.
    v.set_at,  -- When it was stored, in wall time.
    l.key AS measure,  -- The measure.
    (l.value -> 'amber')::float8 AS amber,  -- The amber limit.
    (l.value -> 'red')::float8 AS red,  -- The red limit.
    l.value ->> 'query' AS query  -- The query whose result it is, unless the measure is built in.
FROM coverwatch.models m
JOIN coverwatch.plan_versions v ON v.model_id = m.id
LEFT JOIN jsonb_each(v.plan -> 'limits') l ON true;
