-- One row per declined applicant in the latest recommendation for each window.
CREATE OR REPLACE VIEW monitoring.exploration AS
SELECT
    m.name AS model,  -- The model's name.
    e.scored_from,  -- The start of the window.
    e.scored_to,  -- Its end, which is not part of it.
    e.rank,  -- 1 for the least certain.
    e.loan_id AS id,  -- The applicant's id.
    e.pd,  -- The predicted probability of default.
    e.uncertainty,  -- The smaller of the two labels' conformal p-values.
    e.expected_loss,  -- The PD times the loss on a default.
    e.expected_cost,  -- That, less the margin expected.
    e.made_at  -- When it was recommended.
FROM coverwatch.models m
JOIN coverwatch.exploration e ON e.model_id = m.id;
