-- One row per segment and change of the threshold that a scoring service should use.
CREATE OR REPLACE VIEW monitoring.thresholds AS
SELECT
    m.name AS model,  -- The model's name.
    t.segment,  -- The segment.
    t.valid_from,  -- It applies to loans scored from this time until the next change.
    t.threshold,  -- The set holds each outcome whose score is at most this. For PDs the score is abs(y - pd), and 1 gives the full set. It is always 1 under per_label.
    nullif(t.good_threshold, 'NaN') AS good_threshold,  -- Under per_label, the set holds 0 if pd is at most this. Else null.
    nullif(t.default_threshold, 'NaN') AS default_threshold  -- Under per_label, the set holds 1 if 1 - pd is at most this. Else null.
FROM coverwatch.models m
JOIN coverwatch.thresholds t ON t.model_id = m.id;
