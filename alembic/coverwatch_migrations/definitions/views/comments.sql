-- One row per comment that someone has made for the review of a month or a quarter.
CREATE OR REPLACE VIEW monitoring.comments AS
SELECT
    id,  -- The comment's number.
    model,  -- The model that it is about. Null if it is about them all.
    period,  -- The month, such as 2026-09, or the quarter, such as 2026Q3.
    text,  -- What was written.
    author,  -- Who wrote it.
    written_at,  -- When, in wall time.
    withdrawn_by,  -- Who took it back. It is then in no later pack.
    withdrawn_at  -- When.
FROM coverwatch.comments;
