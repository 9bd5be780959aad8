CREATE TABLE coverwatch.adjustments (
    id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    model_id integer NOT NULL REFERENCES coverwatch.models,
    segment text COLLATE "C" NOT NULL,
    spellings jsonb NOT NULL,  -- for each of the segment's fields, the values that a score may have stored
    odds_ratio float8 NOT NULL, slope float8 NOT NULL, pivot float8 NOT NULL,
    valid_from timestamptz NOT NULL, expires_at timestamptz NOT NULL,
    is_live boolean NOT NULL,  -- false if it is dated in a history that is being replayed
    owner text NOT NULL, reason text NOT NULL, proposed_by text NOT NULL,
    proposed_at timestamptz NOT NULL,
    approved_by text, ended_by text,
    approved_at timestamptz, ended_at timestamptz
);

CREATE TABLE coverwatch.proofs (
    LIKE coverwatch.segments,
    fix text NOT NULL, verdict text NOT NULL,
    since timestamptz NOT NULL, enough_at timestamptz NOT NULL,
    n integer NOT NULL, defaults integer NOT NULL,
    expected_defaults float8 NOT NULL, unadjusted_defaults float8 NOT NULL, low float8 NOT NULL, high float8 NOT NULL
);
CREATE INDEX ON coverwatch.proofs (model_id, at);
CREATE INDEX ON coverwatch.proofs (model_id, segment, at);

ALTER TABLE coverwatch.exposures
    ADD expected_loss float8 NOT NULL DEFAULT 'NaN',
    ADD usual_loss float8 NOT NULL DEFAULT 'NaN';
ALTER TABLE coverwatch.incidents ADD excess_loss float8, ADD monthly_excess_loss float8;

ALTER TABLE coverwatch.labels
    ADD loss float8,
    DROP CONSTRAINT labels_model_id_loan_id_observed_at_is_default_defaulted_at_key,
    ADD UNIQUE NULLS NOT DISTINCT (
        model_id, loan_id, observed_at, is_default, defaulted_at, tape_status, value, arrears_at, cured_at, scored_at,
        booked_at, closed_at, excluded, loss
    );
CREATE INDEX losses ON coverwatch.labels (model_id, loan_id) WHERE loss IS NOT NULL;
