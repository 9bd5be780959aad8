-- The one definition of a loan's outcome, from the labels known at `clock`.
-- The later label wins, then the default. A default past the horizon counts as good; in a feed of
-- defaults, an undated one reported past the horizon says nothing about the time within it.
-- On a tape a default within the horizon is final. Any other row counts only if no monthly row of the horizon can
-- follow it, because the loan has closed or the horizon is ending, and if it is no later than the month after.
-- For another task, `outcome` only says that there is a label, and the later `value` wins, then the larger.
-- `reported_at` is when a default within the horizon was first known, whatever was said later.
-- It passes over a label without an outcome, and a default or a closing dated over a month before the score.
-- A loan that has no other outcome is good if it has closed, or if its status is still open after the horizon.
-- `exit_of` says whether the loan is owed an outcome at all.
CREATE OR REPLACE FUNCTION coverwatch.outcome_of(
    model integer, loan text, score_time timestamptz, horizon_end timestamptz, defaults_only boolean, clock timestamptz,
    unseen_batches bigint[]
) RETURNS TABLE (outcome integer, reported_at timestamptz, value float8) LANGUAGE sql STABLE PARALLEL SAFE AS $$
    INCLUDE ../fragments/outcome.sql
$$;
