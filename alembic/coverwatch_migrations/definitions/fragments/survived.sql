SELECT CASE
    WHEN bool_or(closed_at IS NOT NULL AND (excluded IS NULL OR closed_at >= horizon_end))
        OR bool_or(is_default IS NULL AND tape_status = 'open' AND observed_at >= horizon_end)
        /* A tape that begins after the horizon lacks the loans that were written off, so it must begin within it. */
        OR min(observed_at) FILTER (WHERE is_tape_row) <= horizon_end
            AND min(observed_at) FILTER (WHERE is_tape_row AND observed_at > horizon_end AND NOT is_default) < coalesce(
                min(observed_at) FILTER (WHERE is_tape_row AND observed_at > horizon_end AND is_default), 'infinity'
            )
    THEN 0
END
FROM coverwatch.labels, LATERAL (SELECT tape_status IS NOT NULL AND is_default IS NOT NULL AS is_tape_row) kind
WHERE model_id = model AND loan_id = loan AND coalesce(scored_at = score_time, true)
    AND coalesce(closed_at, observed_at) >= score_time - interval '744 hours'
    AND coalesce(observed_at, defaulted_at, closed_at, '-infinity') <= clock AND batch_id <> ALL (unseen_batches)
