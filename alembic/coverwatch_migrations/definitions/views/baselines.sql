-- One row per segment and state of its labelled reference, with the standing gap between PDs and defaults.
CREATE OR REPLACE VIEW monitoring.baselines AS
SELECT
    m.name AS model,  -- The model's name.
    b.segment,  -- The segment.
    b.valid_from,  -- It applies to loans scored from this time.
    b.n,  -- Accepted reference loans with a label. Of a weighted reference, those that its rows stand for.
    CASE WHEN m.has_pd THEN b.defaults END AS defaults,  -- Defaults among them.
    CASE WHEN m.has_pd THEN b.expected_defaults END AS expected_defaults,  -- The sum of their PDs.
    nullif(b.threshold, 'NaN') AS threshold,  -- The frozen split-conformal threshold; null while warming up.
    nullif(b.auc, 'NaN') AS auc,  -- The reference's AUC.
    nullif(b.odds_ratio, 'NaN') AS odds_ratio,  -- Odds of default over the PDs' odds where the reference clearly contradicts them, else 1. Null if every loan defaulted.
    nullif(b.odds_low, 'NaN') AS odds_low,  -- The low end of an interval for that odds ratio. Where the ratio is 1, it allows only for the whole book's gap.
    nullif(b.odds_high, 'NaN') AS odds_high  -- Its high end. Null if it has none.
FROM coverwatch.models m
JOIN coverwatch.baselines b ON b.model_id = m.id;
