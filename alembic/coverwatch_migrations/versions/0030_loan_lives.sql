-- `no_loan` is not_booked or withdrawn, for an applicant who is neither accepted nor declined.
ALTER TABLE coverwatch.scores ADD no_loan text COLLATE "C";
ALTER TABLE coverwatch.score_versions ADD no_loan text COLLATE "C";
DROP INDEX coverwatch.score_versions_distinct;
CREATE UNIQUE INDEX score_versions_distinct ON coverwatch.score_versions (
    model_id, loan_id, scored_at, pd, accepted, hashtextextended(attributes, 0), no_loan
) NULLS NOT DISTINCT;

ALTER TABLE coverwatch.labels
    ADD booked_at timestamptz,
    ADD closed_at timestamptz,
    ADD excluded text COLLATE "C",
    DROP CONSTRAINT labels_model_id_loan_id_observed_at_is_default_defaulted_at_key,
    ADD UNIQUE NULLS NOT DISTINCT (
        model_id, loan_id, observed_at, is_default, defaulted_at, tape_status, value, arrears_at, cured_at, scored_at,
        booked_at, closed_at, excluded
    );
DROP INDEX coverwatch.labels_by_time;
CREATE INDEX labels_by_time ON coverwatch.labels (
    model_id, coalesce(observed_at, greatest(defaulted_at, arrears_at, cured_at, booked_at, closed_at))
) WHERE coalesce(observed_at, greatest(defaulted_at, arrears_at, cured_at, booked_at, closed_at)) IS NOT NULL;
CREATE INDEX exclusions_by_time ON coverwatch.labels (model_id, coalesce(closed_at, observed_at)) WHERE excluded IS NOT NULL;
CREATE INDEX closings ON coverwatch.labels (model_id, closed_at) WHERE closed_at IS NOT NULL;

ALTER TABLE coverwatch.reference_rows ADD no_loan text, ADD excluded text;
ALTER TABLE coverwatch.models ADD booking_window interval;
ALTER TABLE coverwatch.estimates ADD not_booked integer NOT NULL DEFAULT 0, ADD withdrawn integer NOT NULL DEFAULT 0;

CREATE TABLE coverwatch.unbooked (LIKE coverwatch.segments, month_start timestamptz NOT NULL, loans integer NOT NULL);
CREATE INDEX ON coverwatch.unbooked (model_id, at);
CREATE INDEX ON coverwatch.unbooked (model_id, segment, at);

CREATE TABLE coverwatch.endings (
    LIKE coverwatch.segments,
    cohort_start timestamptz NOT NULL,
    repaid_early integer NOT NULL, excluded integer NOT NULL,
    default_ages float8[] NOT NULL, closing_ages float8[] NOT NULL, exclusion_ages float8[] NOT NULL
);
CREATE INDEX ON coverwatch.endings (model_id, at);
CREATE INDEX ON coverwatch.endings (model_id, segment, at);
