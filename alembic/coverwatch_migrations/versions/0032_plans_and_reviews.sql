ALTER TABLE coverwatch.stability ADD bins float8[], ADD missing float8[];
ALTER TABLE coverwatch.grade_backtests ADD correlated_p float8 NOT NULL DEFAULT 'NaN';
ALTER TABLE coverwatch.backtests
    ADD correlated_p float8 NOT NULL DEFAULT 'NaN',
    ADD reference_auc_error float8 NOT NULL DEFAULT 'NaN',
    ADD ecb_auc_p float8 NOT NULL DEFAULT 'NaN',
    ADD herfindahl_index float8 NOT NULL DEFAULT 'NaN',
    ADD initial_herfindahl_index float8 NOT NULL DEFAULT 'NaN',
    ADD concentration_p float8 NOT NULL DEFAULT 'NaN';

-- A period has one row when it closes, with its applicants, and another when it matures, with its n.
CREATE TABLE coverwatch.overrides (
    LIKE coverwatch.segments,
    period_start timestamptz NOT NULL,
    side text NOT NULL, reason text NOT NULL,
    applicants integer NOT NULL, approved integer NOT NULL, n integer NOT NULL, defaults integer NOT NULL,
    expected_defaults float8 NOT NULL
);
CREATE INDEX ON coverwatch.overrides (model_id, at);

CREATE TABLE coverwatch.plan_versions (
    id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    model_id integer NOT NULL REFERENCES coverwatch.models,
    valid_from timestamptz,  -- the start of a month on the model's clock; null for all its history
    plan jsonb,  -- null if the model has had none since
    set_at timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE coverwatch.plan_status (
    LIKE coverwatch.segments,
    month_start timestamptz NOT NULL,
    plan text NOT NULL, measure text NOT NULL, status text NOT NULL,
    amber float8 NOT NULL, red float8 NOT NULL,
    reason text, subject text,
    value float8, low float8, high float8,
    could_be_noise boolean,
    n bigint,
    scored_from timestamptz, scored_until timestamptz
);
CREATE INDEX ON coverwatch.plan_status (model_id, at);
CREATE INDEX ON coverwatch.plan_status (model_id, segment, at);
CREATE INDEX plan_breaches ON coverwatch.plan_status (model_id) WHERE status = 'red' AND NOT could_be_noise;

CREATE TABLE coverwatch.plan_answers (
    model_id integer NOT NULL,
    at timestamptz NOT NULL,  -- the month's end
    query text NOT NULL,
    value float8,
    problem text
);
CREATE INDEX ON coverwatch.plan_answers (model_id, at);

CREATE TABLE coverwatch.plan_changes (LIKE coverwatch.alert_changes INCLUDING DEFAULTS);
CREATE INDEX ON coverwatch.plan_changes (model_id, at);

-- The moves of a model's clock that took it past the end of a month.
CREATE TABLE coverwatch.clock_moves (
    model_id integer NOT NULL,
    moved_from timestamptz NOT NULL, moved_to timestamptz NOT NULL,
    moved_at timestamptz NOT NULL  -- in wall time
);
CREATE INDEX ON coverwatch.clock_moves (model_id, moved_to);

-- These name their models, so that they outlast them. A period is a month such as 2026-09, or a quarter such as 2026Q3.
CREATE TABLE coverwatch.comments (
    id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    model text,
    period text NOT NULL, text text NOT NULL, author text NOT NULL,
    written_at timestamptz NOT NULL,
    withdrawn_by text,
    withdrawn_at timestamptz
);

CREATE TABLE coverwatch.action_items (
    id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    model text,
    period text NOT NULL, text text NOT NULL, owner text NOT NULL, raised_by text NOT NULL,
    due date NOT NULL,
    raised_at timestamptz NOT NULL,
    closed_in text, closed_by text, outcome text,
    closed_at timestamptz
);

CREATE TABLE coverwatch.packs (
    id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    period text NOT NULL, hash text NOT NULL,
    chosen text[] NOT NULL,  -- the models that were asked for; empty for all
    models text[] NOT NULL,
    html bytea NOT NULL, xlsx bytea NOT NULL
);

CREATE TABLE coverwatch.sign_offs (
    pack_id integer NOT NULL REFERENCES coverwatch.packs,
    signed_by text NOT NULL,
    signed_at timestamptz NOT NULL,
    note text,
    PRIMARY KEY (pack_id, signed_by)
);

-- For a challenger without labels: a model that has labels for its loans.
ALTER TABLE coverwatch.models ADD champion text;
