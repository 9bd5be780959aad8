-- One row per protected group, measure and period, over the trailing fairness window.
CREATE OR REPLACE VIEW monitoring.fairness AS
SELECT
    m.name AS model,  -- The model's name.
    f.segment AS protected_group,  -- The field and its value, such as gender=F.
    f.measure,  -- approval, review (manual) or coverage; the last two of the sets as issued.
    f.period_start,  -- The start of the last period of the window.
    f.n,  -- The group's applicants in the window; for coverage, its matured loans.
    f.rate,  -- The group's rate.
    nullif(f.compared_with, '') AS compared_with,  -- The reference group for approval, else the other groups.
    f.compared_n,  -- Their number.
    nullif(f.compared_rate, 'NaN') AS compared_rate,  -- Their rate.
    CASE WHEN f.measure = 'approval' THEN f.rate / nullif(nullif(f.compared_rate, 'NaN'), 0) END
        AS adverse_impact_ratio,  -- For approval, the group's rate over the reference group's.
    f.rate - nullif(f.compared_rate, 'NaN') AS gap,  -- The group's rate less the other.
    nullif(f.alert_limit, 'NaN') AS alert_limit,  -- The ratio below which, or the adverse gap above which, it alerts.
    CASE
        WHEN f.compared_n = 0 THEN 'no group to compare with'
        WHEN f.measure = 'approval' AND f.compared_rate = 0 THEN 'the reference group has no approvals'
        WHEN f.alert_limit = 'NaN' THEN 'too few applicants, or an unknown group'
    END AS null_reason  -- Why a figure in this row is null.
FROM coverwatch.models m
JOIN coverwatch.fairness f ON f.model_id = m.id;
