SELECT
    CASE
        WHEN count(*) = 0 THEN CASE WHEN NOT defaults_only THEN (
            INCLUDE ../fragments/survived.sql
        ) END
        WHEN max(said_at) FILTER (WHERE in_horizon)
            >= coalesce(max(said_at) FILTER (WHERE NOT in_horizon), '-infinity') THEN 1
        ELSE 0
    END,
    min(known_at) FILTER (WHERE in_horizon),
    (max(ARRAY[date_part('epoch', said_at), value]) FILTER (WHERE value IS NOT NULL))[2]
FROM (
    SELECT
        CASE WHEN tape_status = 'default' THEN 'infinity' ELSE coalesce(observed_at, '-infinity') END AS said_at,
        coalesce(observed_at, defaulted_at) AS known_at,
        value,
        CASE
            WHEN NOT is_default THEN false
            WHEN defaulted_at IS NOT NULL THEN defaulted_at <= horizon_end
            WHEN defaults_only AND observed_at > horizon_end THEN NULL
            ELSE true
        END AS in_horizon
    FROM coverwatch.labels
    -- The cast keeps the third condition out of the index search, where it would slow every probe.
    WHERE model_id = model AND loan_id = loan AND is_default::integer IS NOT NULL
        AND NOT (is_default AND coalesce(defaulted_at, observed_at, 'infinity') < score_time - interval '744 hours')
        AND coalesce(observed_at, defaulted_at, closed_at, '-infinity') <= clock
        /* With an OR here, Postgres would search the index twice for each loan. */
        AND coalesce(closed_at >= score_time - interval '744 hours', true)
        AND batch_id <> ALL (unseen_batches)
        AND (tape_status IS NULL OR (
            coalesce(defaulted_at, observed_at) <= horizon_end + interval '744 hours'
            AND (tape_status <> 'open' OR observed_at > horizon_end - interval '744 hours')
        ))
) label
