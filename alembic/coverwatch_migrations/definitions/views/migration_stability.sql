-- One row per month and span: the totals of a migration matrix, and the ECB's measures of its stability.
CREATE OR REPLACE VIEW monitoring.migration_stability AS
SELECT
    m.name AS model,  -- The model's name.
    r.month_start,  -- The month, or the last of the twelve.
    r.span,  -- month or year.
    r.grades,  -- The grades in use at either end, from the lowest mean PD to the highest.
    r.accounts,  -- The accounts that were not in default at the start.
    r.unchanged,  -- Those that ended in the same grade.
    r.upgrades,  -- Those that ended in a grade with a lower PD.
    r.downgrades,  -- Those that ended in one with a higher PD.
    r.defaults,  -- Those that defaulted, even if they have cured.
    r.exits,  -- Those that did not, and have no score in the month.
    r.upper_bandwidth,  -- The matrix weighted bandwidth of downgrades: near 1 if they go far, null without any.
    r.lower_bandwidth,  -- That of upgrades.
    r.irregular_cells,  -- The cells whose p_value is under 0.05.
    r.herfindahl_index,  -- The concentration in grades at the month's end, from 0 for even to 1 for a single grade.
    r.initial_herfindahl_index,  -- That of compared_with.
    r.concentration_p,  -- The one-sided p-value of a rise from it.
    r.compared_with  -- reference, if a reference file with grades is in force; else start, for the span's start.
FROM coverwatch.models m
JOIN coverwatch.rating_migrations r ON r.model_id = m.id
WHERE m.repeated AND r.accounts > 0;
