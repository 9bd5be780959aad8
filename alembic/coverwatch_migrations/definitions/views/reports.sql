-- One row per monthly report that the scheduler has issued.
CREATE OR REPLACE VIEW monitoring.reports AS
SELECT
    m.name AS model,  -- The model's name.
    r.month,  -- The month, as YYYY-MM.
    r.conclusions,  -- What it opens with.
    encode(sha256(r.html), 'hex') AS html_sha256,  -- A hash of its HTML file.
    r.created_at  -- When it was issued.
FROM coverwatch.models m
JOIN coverwatch.reports r ON r.model_id = m.id;
