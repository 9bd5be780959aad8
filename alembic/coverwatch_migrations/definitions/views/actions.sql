-- One row per action that a review has asked for. What people did about incidents is in the view `activity`.
CREATE OR REPLACE VIEW monitoring.actions AS
SELECT
    id,  -- The action's number.
    model,  -- The model that it is about. Null if it is about them all.
    period,  -- The month or the quarter in whose review it was raised.
    text,  -- What is to be done.
    owner,  -- Who is to do it.
    due,  -- By which day.
    CASE WHEN closed_at IS NOT NULL THEN 'closed' WHEN due < current_date THEN 'overdue' ELSE 'open' END
        AS state,  -- open, overdue or closed.
    raised_by,  -- Who added it.
    raised_at,  -- When, in wall time.
    closed_in,  -- The month or the quarter in whose review it was closed.
    closed_by,  -- Who closed it.
    closed_at,  -- When, in wall time.
    outcome  -- What was done.
FROM coverwatch.action_items;
