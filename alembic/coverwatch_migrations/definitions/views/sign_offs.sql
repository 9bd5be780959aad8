-- One row per person who has signed a monitoring pack. The pack is stored as it was signed, and never changes.
CREATE OR REPLACE VIEW monitoring.sign_offs AS
SELECT
    p.id AS pack_id,  -- The pack's number. Of two packs for the same period and models, the later replaces the earlier.
    p.period,  -- The month or the quarter.
    p.models,  -- The models in it.
    p.chosen <> '{}' AS is_chosen,  -- Whether they were named. Otherwise the pack has all that there were.
    p.hash,  -- The SHA-256 of its HTML file.
    encode(sha256(p.xlsx), 'hex') AS workbook_hash,  -- That of its workbook.
    s.signed_by,  -- Who signed.
    s.signed_at,  -- When, in wall time.
    s.note  -- What they added, such as their role.
FROM coverwatch.packs p
JOIN coverwatch.sign_offs s ON s.pack_id = p.id;
