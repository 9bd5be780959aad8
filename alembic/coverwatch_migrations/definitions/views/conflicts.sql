-- One row per loan with different scores, or with opposite labels that no later observed_at settles.
CREATE OR REPLACE VIEW monitoring.conflicts AS
SELECT
    m.name AS model,  -- The model's name.
    c.loan_id AS id,  -- The loan's id.
    c.feed,  -- scores or labels.
    c.versions,  -- What was received, the winner first.
    c.score_time AS scored_at  -- For an account that is scored repeatedly, the score concerned.
FROM coverwatch.models m
JOIN (
    SELECT model_id, loan_id, CASE WHEN repeated THEN scored_at END AS score_time, 'scores' AS feed, jsonb_agg(
        jsonb_build_object('scored_at', scored_at, 'pd', pd, 'accepted', accepted, 'fields', attributes::jsonb)
            || jsonb_strip_nulls(jsonb_build_object('no_loan', no_loan))
        ORDER BY scored_at, jsonb_array_length(attributes::jsonb) DESC, pd DESC, accepted DESC, no_loan, attributes
    ) AS versions
    FROM coverwatch.score_versions JOIN coverwatch.models ON id = model_id GROUP BY 1, 2, 3
    UNION ALL
    SELECT model_id, loan_id, scored_at, 'labels', jsonb_agg(
        jsonb_build_object('default', is_default::integer, 'value', value, 'observed_at', observed_at, 'defaulted_at', defaulted_at)
        ORDER BY observed_at DESC NULLS LAST, is_default DESC, value DESC, defaulted_at
    )
    FROM coverwatch.labels WHERE tape_status IS NULL AND is_default IS NOT NULL GROUP BY 1, 2, 3
    HAVING bool_or(is_default) AND bool_or(NOT is_default) AND (
        bool_or(observed_at IS NULL)
        OR max(observed_at) FILTER (WHERE is_default) = max(observed_at) FILTER (WHERE NOT is_default)
    ) OR count(DISTINCT value) > 1 AND count(DISTINCT observed_at) < count(*)
) c ON c.model_id = m.id;
