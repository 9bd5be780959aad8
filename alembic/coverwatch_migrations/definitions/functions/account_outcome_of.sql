-- The one definition of the outcome of an account's score, from the labels known at `clock`.
-- A dated default is the outcome of every score before it whose horizon it is within. An undated one needs the
-- `scored_at` of its score. `reported_at` and `defaulted_at` are those of the first default after the score.
-- A score is `in_default`, and has no outcome, if its PD is 1, if the tape's last word by then is a default, or if it is
-- made at a default or between one and its cure.
-- A later good label withdraws a default: that of the score or the date it names, or else the latest if it has not cured.
-- A later label of the same score with another date replaces it. Nothing withdraws a tape's default.
-- Without a default, a score is good by its own label, by a tape that reaches the horizon's last month or closes the
-- account, by a good label from after it, or by a default past the horizon. It is also good as `outcome_of` says of
-- a loan that closed or stayed open.
-- A score that is dated on a row of a tape reaches the row that is up to four days past its horizon, if the two weeks
-- before the horizon's end have none.
CREATE OR REPLACE FUNCTION coverwatch.account_outcome_of(
    model integer, loan text, score_time timestamptz, score_pd float8, horizon_end timestamptz, defaults_only boolean,
    clock timestamptz, unseen_batches bigint[]
) RETURNS TABLE (outcome integer, reported_at timestamptz, defaulted_at timestamptz, in_default boolean)
LANGUAGE sql STABLE PARALLEL SAFE AS $$
    INCLUDE ../fragments/account_outcome.sql
$$;
