-- One path of one look. Its arrays have an entry for each step from `month_start` on.
CREATE TABLE coverwatch.default_effects (
    LIKE coverwatch.segments,
    effect text NOT NULL,
    month_start timestamptz NOT NULL,
    step_months integer NOT NULL,
    ratio float8[] NOT NULL, low float8[] NOT NULL, high float8[] NOT NULL
);
CREATE INDEX ON coverwatch.default_effects (model_id, at);
CREATE INDEX ON coverwatch.default_effects (model_id, segment, at);

-- One variable in one quarter, as of one look. Its arrays have an entry for each bin.
CREATE TABLE coverwatch.characteristics (
    LIKE coverwatch.segments,
    variable text NOT NULL,
    quarter_start timestamptz NOT NULL,
    is_matured boolean NOT NULL,
    labels text[] NOT NULL,
    applicants float8[] NOT NULL, n float8[] NOT NULL, pds float8[] NOT NULL, labelled float8[] NOT NULL,
    defaults float8[] NOT NULL, expected_defaults float8[] NOT NULL,
    reference_share float8[] NOT NULL, pd_shift float8[] NOT NULL
);
CREATE INDEX ON coverwatch.characteristics (model_id, at);
CREATE INDEX characteristics_by_variable ON coverwatch.characteristics (model_id, variable, quarter_start, at);

ALTER TABLE coverwatch.incidents
    ADD vintage_share float8,
    ADD calendar_share float8,
    ADD condition text,
    ADD condition_sql text;
