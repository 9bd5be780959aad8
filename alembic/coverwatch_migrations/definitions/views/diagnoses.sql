-- One row per alert that has been diagnosed.
CREATE OR REPLACE VIEW monitoring.diagnoses AS
SELECT
    m.name AS model,  -- The model's name.
    d.alert_id,  -- The alert.
    d.result,  -- What diagnose gives as JSON.
    d.made_at  -- When it was made.
FROM coverwatch.diagnoses d
JOIN coverwatch.alerts a ON a.id = d.alert_id
JOIN coverwatch.models m ON m.id = a.model_id;
