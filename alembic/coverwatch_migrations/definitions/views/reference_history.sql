-- One row per reference: the one in the settings, and each rebaseline.
CREATE OR REPLACE VIEW monitoring.reference_history AS
SELECT
    m.name AS model,  -- The model's name.
    r.id AS reference_id,  -- The key of reference_loans.
    r.valid_from,  -- It applies to loans scored from this time; null for the first.
    r.learn_until,  -- The ledger's loans scored from valid_from until this time are part of it.
    r.population_only,  -- Whether it replaces only what PSI compares with.
    r.source,  -- The name of its file, if it had one.
    r.digest,  -- A hash of its rows as they were read.
    r.reason,  -- Why it was put in force.
    r.recorded_by,  -- The user who did so.
    r.recorded_at  -- When, in wall time.
FROM coverwatch.models m
JOIN coverwatch.model_references r ON r.model_id = m.id;
