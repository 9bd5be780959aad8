-- The instant some calendar months and a fixed time after another. A month's last day leads to a month's last day.
CREATE OR REPLACE FUNCTION coverwatch.later(at timestamptz, months integer, fixed interval, zone text)
RETURNS timestamptz LANGUAGE sql STABLE PARALLEL SAFE
RETURN CASE
    WHEN months = 0 THEN at
    WHEN date_part('day', (at AT TIME ZONE zone) + interval '1 day') = 1
        THEN ((at AT TIME ZONE zone) + interval '1 day' + make_interval(months => months, days => -1)) AT TIME ZONE zone
    ELSE ((at AT TIME ZONE zone) + make_interval(months => months)) AT TIME ZONE zone
END + fixed;
GRANT EXECUTE ON FUNCTION coverwatch.later TO PUBLIC;
