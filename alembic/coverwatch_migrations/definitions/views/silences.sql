-- One row per silence, past or in force.
CREATE OR REPLACE VIEW monitoring.silences AS
SELECT
    s.id,  -- The silence's number.
    s.match,  -- The patterns that an alert must match.
    s.reason,  -- Why it was made.
    s.created_by,  -- Who made it.
    s.created_at,  -- When.
    s.expires_at,  -- When it ends, or was ended.
    s.expires_at > now() AS active,  -- Whether it is in force.
    s.incident_id  -- The incident that an alert must also belong to, if it was made for one.
FROM coverwatch.silences s;
