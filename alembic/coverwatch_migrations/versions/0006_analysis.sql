CREATE TABLE coverwatch.diagnoses (
    alert_id bigint PRIMARY KEY REFERENCES coverwatch.alerts ON DELETE CASCADE,
    result jsonb NOT NULL,
    made_at timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE coverwatch.exploration (
    model_id integer NOT NULL REFERENCES coverwatch.models,
    loan_id text COLLATE "C" NOT NULL,
    scored_from timestamptz NOT NULL,
    scored_to timestamptz NOT NULL,
    rank integer NOT NULL,
    pd float8 NOT NULL,
    uncertainty float8 NOT NULL,
    expected_loss float8 NOT NULL,
    expected_cost float8 NOT NULL,
    made_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (model_id, loan_id, scored_from, scored_to)
);

-- One row per alert that has been diagnosed.
CREATE VIEW monitoring.diagnoses AS
SELECT
    m.name AS model,  -- The model's name.
    d.alert_id,  -- The alert.
    d.result,  -- What diagnose gives as JSON.
    d.made_at  -- When it was made.
FROM coverwatch.diagnoses d
JOIN coverwatch.alerts a ON a.id = d.alert_id
JOIN coverwatch.models m ON m.id = a.model_id;

-- One row per declined applicant in the latest recommendation for each window.
CREATE VIEW monitoring.exploration AS
SELECT
    m.name AS model,  -- The model's name.
    e.scored_from,  -- The start of the window.
    e.scored_to,  -- Its end, which is not part of it.
    e.rank,  -- 1 for the least certain.
    e.loan_id AS id,  -- The applicant's id.
    e.pd,  -- The predicted probability of default.
    e.uncertainty,  -- The smaller of the two labels' conformal p-values.
    e.expected_loss,  -- The PD times the loss on a default.
    e.expected_cost,  -- That, less the margin expected.
    e.made_at  -- When it was recommended.
FROM coverwatch.models m
JOIN coverwatch.exploration e ON e.model_id = m.id;
