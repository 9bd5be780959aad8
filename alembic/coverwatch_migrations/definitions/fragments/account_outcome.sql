WITH known AS NOT MATERIALIZED (
    SELECT *, CASE
        WHEN defaulted_at IS NOT NULL THEN defaulted_at
        WHEN scored_at IS NULL AND observed_at < coalesce(cured_at, 'infinity') THEN observed_at
        WHEN scored_at = score_time AND observed_at > score_time THEN observed_at
    END AS began_at
    FROM coverwatch.labels
    WHERE model_id = model AND loan_id = loan AND coalesce(observed_at, defaulted_at, closed_at, '-infinity') <= clock
        AND batch_id <> ALL (unseen_batches)
)
SELECT
    CASE
        WHEN is_inside THEN NULL
        WHEN has_defaulted THEN 1
        WHEN defaults_only THEN NULL
        WHEN EXISTS (SELECT FROM known WHERE scored_at = score_time AND is_default IS NOT NULL) THEN 0
        WHEN EXISTS (
            SELECT FROM known
            WHERE tape_status IS NOT NULL AND is_default IS NOT NULL
                AND observed_at > greatest(score_time, horizon_end - interval '744 hours')
                AND observed_at <= horizon_end + interval '744 hours'
        ) THEN 0
        WHEN EXISTS (
            SELECT FROM known WHERE scored_at IS NULL AND CASE
                WHEN is_default THEN began_at > horizon_end
                    AND (tape_status IS NULL OR began_at <= horizon_end + interval '744 hours')
                WHEN tape_status IS NULL THEN NOT is_default AND coalesce(observed_at, 'infinity') >= score_time
                ELSE tape_status = 'closed' AND observed_at > score_time - interval '744 hours' AND observed_at <= horizon_end
            END
        ) THEN 0
        ELSE (
            INCLUDE ../fragments/survived.sql
        )
    END,
    CASE WHEN NOT is_inside THEN first_default[2] END,
    CASE WHEN NOT is_inside THEN first_default[1] END,
    is_inside
FROM (
    SELECT
        score_pd >= 1 OR count(*) FILTER (WHERE CASE
            WHEN is_outcome THEN false
            WHEN d.tape_status IS NOT NULL THEN NOT EXISTS (
                SELECT FROM known e
                WHERE (e.tape_status <> 'default' AND e.observed_at > d.observed_at AND e.observed_at <= score_time)
                    OR (e.cured_at > d.began_at AND e.cured_at <= score_time)
            )
            ELSE coalesce(
                (
                    SELECT c.cured_at > score_time FROM known c
                    WHERE c.cured_at >= d.began_at AND coalesce(c.defaulted_at = d.began_at, NOT EXISTS (
                        SELECT FROM known e WHERE e.is_default > false AND e.began_at > d.began_at AND e.began_at < c.cured_at
                    ))
                    ORDER BY c.observed_at DESC NULLS LAST, c.cured_at DESC LIMIT 1
                ),
                d.began_at = score_time
            )
        END) > 0 AS is_inside,
        bool_or(is_outcome) AS has_defaulted,
        min(ARRAY[d.began_at, coalesce(d.observed_at, d.began_at)]) FILTER (WHERE is_outcome AND d.began_at IS NOT NULL)
            AS first_default
    FROM (
        /* `> false` is tested within the account's part of the unique index, and no other index can serve it. */
        SELECT *, coalesce(began_at > score_time, true) AS is_outcome FROM known k
        WHERE is_default > false AND CASE
            WHEN began_at <= horizon_end OR (scored_at = score_time AND defaulted_at IS NULL) THEN true
            /* Business days move a panel's dates by up to four days: a weekend with a holiday on each side. */
            WHEN tape_status IS NOT NULL AND began_at = observed_at AND began_at <= horizon_end + interval '97 hours' THEN (
                SELECT bool_or(observed_at = score_time)
                    AND NOT bool_or(observed_at BETWEEN horizon_end - interval '336 hours' AND horizon_end)
                FROM known WHERE tape_status IS NOT NULL
            )
        END
    ) d
    WHERE d.tape_status IS NOT NULL OR NOT EXISTS (
        SELECT FROM known w
        WHERE w.tape_status IS NULL AND w.observed_at > coalesce(d.observed_at, '-infinity') AND CASE
            WHEN w.is_default IS NOT false THEN w.is_default AND w.scored_at = d.scored_at AND w.defaulted_at <> d.defaulted_at
            WHEN w.scored_at IS NOT NULL THEN w.scored_at = d.scored_at OR (w.scored_at = score_time AND d.is_outcome)
            WHEN w.cured_at IS NOT NULL THEN false
            WHEN w.defaulted_at IS NOT NULL THEN w.defaulted_at = d.began_at
            ELSE w.observed_at >= d.began_at
                AND (defaults_only OR w.observed_at - d.began_at <= horizon_end - score_time)
                AND NOT EXISTS (
                    SELECT FROM known e
                    WHERE (e.is_default AND e.began_at > d.began_at AND e.began_at <= w.observed_at)
                        OR e.cured_at BETWEEN d.began_at AND w.observed_at
                )
        END
    )
) defaults
