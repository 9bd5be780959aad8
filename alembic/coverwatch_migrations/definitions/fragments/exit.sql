WITH known AS NOT MATERIALIZED (
    SELECT * FROM coverwatch.labels
    WHERE model_id = model AND loan_id = loan AND batch_id <> ALL (unseen_batches)
        AND coalesce(observed_at, defaulted_at, closed_at, '-infinity') <= clock
), own AS NOT MATERIALIZED (
    SELECT * FROM known
    WHERE (coalesce(scored_at = score_time, true) OR defaulted_at IS NOT NULL)
        AND coalesce(closed_at, observed_at, 'infinity') >= score_time - interval '744 hours'
)
SELECT
    not_booked,
    x.excluded,
    CASE WHEN not_booked THEN booking_end WHEN x.at < score_time THEN score_time ELSE x.at END,
    (SELECT min(booked_at) FROM known),
    -- Adding zero keeps the planner from finding the minimum by a walk through all loans' closings.
    CASE WHEN x.excluded IS NULL THEN (SELECT min(closed_at + interval '0') FROM own WHERE excluded IS NULL) ELSE x.closed_at END
FROM (
    SELECT booking_end IS NOT NULL AND NOT EXISTS (SELECT FROM known WHERE booked_at <= booking_end) AS not_booked OFFSET 0
) booking
LEFT JOIN (
    SELECT excluded, closed_at, coalesce(closed_at, observed_at) AS at FROM own x
    WHERE coalesce(excluded <> '', false) AND coalesce(closed_at < horizon_end, true) AND NOT EXISTS (
        SELECT FROM own o WHERE CASE
            WHEN o.is_default AND x.closed_at IS NOT NULL THEN coalesce(o.defaulted_at, o.observed_at, x.closed_at)
                BETWEEN score_time - interval '744 hours' AND x.closed_at
            WHEN x.observed_at IS NULL THEN o.observed_at IS NOT NULL AND o.excluded IS NOT NULL
                AND o.closed_at IS NOT DISTINCT FROM x.closed_at
            ELSE o.is_default IS NOT NULL AND o.excluded IS NULL AND o.observed_at > x.observed_at
        END OFFSET 0
    )
    ORDER BY at, excluded, closed_at LIMIT 1
) x ON true
