-- One row per measure of the model's plan, segment and month that has ended.
CREATE OR REPLACE VIEW monitoring.plan_status AS
SELECT
    m.name AS model,  -- The model's name.
    s.segment,  -- The segment.
    s.measure,  -- The measure, or the name of the plan's own query.
    s.month_start,  -- The month at whose end it was judged, on the latest figures then.
    s.value,  -- Its value.
    s.amber,  -- The limit beyond which it was amber in that month.
    s.red,  -- The limit beyond which it was red.
    s.status,  -- green, amber, red or unknown.
    s.could_be_noise,  -- Whether its interval holds both green values and others. A red without that raises plan_limit.
    s.low,  -- The low end of its interval: 95% for the whole book, and wider where many segments or features share that.
    s.high,  -- The high end.
    s.subject,  -- The feature or protected group that the value is of.
    s.n,  -- The applicants or loans behind it.
    s.scored_from,  -- When the time in which they were scored begins.
    s.scored_until,  -- When it ends.
    s.plan,  -- The plan's name.
    s.reason AS null_reason  -- Why the status is unknown.
FROM coverwatch.models m
JOIN coverwatch.plan_status s ON s.model_id = m.id;
