CREATE TABLE coverwatch.vintages (
    LIKE coverwatch.segments,
    period_start timestamptz NOT NULL,
    month_start timestamptz NOT NULL,
    defaults integer NOT NULL
);
CREATE INDEX ON coverwatch.vintages (model_id, at);
CREATE INDEX ON coverwatch.vintages (model_id, segment, at);
CREATE INDEX ON coverwatch.bins (model_id, segment, at);
CREATE INDEX ON coverwatch.grade_backtests (model_id, segment, at);

-- The scheduler's reports, as they were issued.
CREATE TABLE coverwatch.reports (
    model_id integer NOT NULL REFERENCES coverwatch.models,
    month text NOT NULL,
    conclusions text[] NOT NULL,
    html bytea NOT NULL,
    xlsx bytea NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (model_id, month)
);

-- One row per segment, month of scoring, and period in which some of its defaults were first reported.
CREATE VIEW monitoring.vintages AS
SELECT
    m.name AS model,  -- The model's name.
    v.segment,  -- The segment.
    v.month_start,  -- The month in which the loans' cohorts begin.
    v.period_start,  -- The period in which the defaults were first reported.
    v.defaults  -- Their number, including any that were corrected later.
FROM coverwatch.models m
JOIN coverwatch.vintages v ON v.model_id = m.id;

-- One row per monthly report that the scheduler has issued.
CREATE VIEW monitoring.reports AS
SELECT
    m.name AS model,  -- The model's name.
    r.month,  -- The month, as YYYY-MM.
    r.conclusions,  -- What it opens with.
    encode(sha256(r.html), 'hex') AS html_sha256,  -- A hash of its HTML file.
    r.created_at  -- When it was issued.
FROM coverwatch.models m
JOIN coverwatch.reports r ON r.model_id = m.id;
