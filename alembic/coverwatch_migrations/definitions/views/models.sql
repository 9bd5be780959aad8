-- One row per model.
CREATE OR REPLACE VIEW monitoring.models AS
SELECT
    m.name AS model,  -- The model's name in the settings.
    m.clock,  -- The event time that the model has reached.
    m.computed_to,  -- Figures exist up to this time; it trails the clock while catching up.
    m.judged_until,  -- Loans scored before this time have been judged.
    m.stale <> '[]' AS restating,  -- Whether earlier figures are being recomputed.
    m.settings,  -- The settings that the figures follow.
    m.fingerprint,  -- A hash of the settings that affect figures, and of the engine's version.
    m.frozen_at,  -- Figures up to this time are final, as retention has removed loans behind them.
    m.pruned_before,  -- Loans scored before this time have been removed.
    (SELECT count(*) FROM coverwatch.erased WHERE model_id = m.id) AS erased_ids,  -- Ids erased on request.
    m.settings ->> 'owner' AS owner,  -- Who answers for the model.
    m.settings ->> 'tier' AS tier,  -- How much it matters, in the lender's own terms.
    m.settings -> 'plan' ->> 'name' AS plan  -- The name of its monitoring plan.
FROM coverwatch.models m;
