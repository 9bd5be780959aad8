-- One row per segment and look at a fix: the loans scored since an adjustment or a new version, against their new PDs.
CREATE OR REPLACE VIEW monitoring.proofs AS
SELECT
    m.name AS model,  -- The model's name.
    p.segment,  -- The segment.
    p.at AS measured_at,  -- The event time of the look.
    p.fix,  -- What changed the PDs: adjustment, version or both.
    p.since,  -- It counts the loans that were scored from this time on.
    p.n,  -- Their number.
    p.defaults,  -- Their defaults so far.
    p.expected_defaults,  -- Those that were due by now under the new PDs.
    p.unadjusted_defaults,  -- And under the model's own.
    CASE WHEN p.expected_defaults >= 1 THEN p.defaults / p.expected_defaults END
        AS ratio,  -- Actual over expected; null until one default is due.
    CASE WHEN p.expected_defaults >= 1 THEN p.low END AS low,  -- The low end of its 90% interval.
    CASE WHEN p.expected_defaults >= 1 THEN p.high END AS high,  -- The high end.
    p.verdict,  -- fixed, if that lies within 0.8 to 1.2; falls_short; too_high; or pending.
    CASE WHEN p.enough_at < '2900-01-01' THEN p.enough_at END
        AS enough_at  -- When there should be enough to tell; null if that is over ten years away.
FROM coverwatch.models m
JOIN coverwatch.proofs p ON p.model_id = m.id;
