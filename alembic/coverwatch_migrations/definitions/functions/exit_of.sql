-- The one definition of whether an accepted loan, or an account's score, is owed an outcome.
-- It is `not_booked` if there is a `booking_end`, and no label has a `booked_at` by then.
-- It is `excluded` by a label that says so, until one that is observed later gives an outcome. With `closed_at` it was
-- watched until then: a default by then stands, a later one does not count, and past the horizon nothing is excluded.
-- An exclusion without `observed_at` gives way only to the same one with it.
-- `left_at` is when it stopped being watched for either reason, if that is known.
-- It passes over a closing or an exclusion that is dated over a month before the score.
CREATE OR REPLACE FUNCTION coverwatch.exit_of(
    model integer, loan text, score_time timestamptz, horizon_end timestamptz, booking_end timestamptz, clock timestamptz,
    unseen_batches bigint[]
) RETURNS TABLE (not_booked boolean, excluded text, left_at timestamptz, booked_at timestamptz, closed_at timestamptz)
LANGUAGE sql STABLE PARALLEL SAFE AS $$
    INCLUDE ../fragments/exit.sql
$$;
