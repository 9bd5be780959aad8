-- One row per adjustment: a correction of one segment's PDs, for the scores that are made while it is in force.
CREATE OR REPLACE VIEW monitoring.adjustments AS
SELECT
    a.id,  -- The adjustment's number.
    m.name AS model,  -- The model's name.
    a.segment,  -- The segment whose PDs it corrects.
    a.odds_ratio,  -- The factor on the odds of default.
    a.slope,  -- The factor on the spread of the log odds. At 1, every PD has the same odds ratio.
    CASE WHEN a.slope <> 1 THEN a.pivot END AS pivot,  -- With another slope, the PD that has exactly odds_ratio.
    a.valid_from,  -- The first time of scoring that it applies to.
    a.expires_at,  -- When it stops by itself.
    CASE
        WHEN a.ended_at IS NOT NULL THEN 'ended'
        WHEN present.at >= a.expires_at THEN 'expired'
        WHEN a.approved_at IS NULL THEN 'proposed'
        WHEN present.at < a.valid_from THEN 'scheduled'
        ELSE 'active'
    END AS state,  -- proposed, until it is approved; scheduled; active; expired; or ended, by a person.
    a.owner,  -- Who answers for it.
    a.approved_by,  -- The second person, if it needed one.
    a.reason,  -- Why it was made.
    a.proposed_by,  -- Who added it.
    a.proposed_at,  -- When, in wall time.
    a.ended_by,  -- Who ended it early.
    a.ended_at  -- The time of scoring from which it then no longer applies.
FROM coverwatch.adjustments a
JOIN coverwatch.models m ON m.id = a.model_id
CROSS JOIN LATERAL (SELECT greatest(m.clock, CASE WHEN a.is_live THEN now() END) AS at) present;
