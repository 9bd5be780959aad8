-- One row per time that someone accepted an incident's change as the new normal, undone or not.
CREATE OR REPLACE VIEW monitoring.acceptances AS
SELECT
    a.id,  -- The acceptance's number.
    m.name AS model,  -- The model's name.
    a.incident_id,  -- The incident that it ended.
    a.title,  -- The incident's title at the time.
    a.segment,  -- The incident's segment at the time.
    a.valid_from,  -- The event time from which the change counts as normal.
    a.reason,  -- Why it was accepted.
    a.accepted_by,  -- Who accepted it.
    a.accepted_at,  -- When, in wall time.
    a.undone_by,  -- Who took it back; null while it is in force.
    a.undone_at  -- When, in wall time.
FROM coverwatch.acceptances a
JOIN coverwatch.models m ON m.id = a.model_id;
