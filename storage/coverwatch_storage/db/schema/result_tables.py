"""The tables of the engine's results."""

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import ARRAY

from coverwatch_storage.db.schema.columns import (
    BIGINT,
    BOOL,
    BYTEWISE_TEXT,
    FLOAT,
    INT,
    TEXT,
    TIME,
    Items,
    optional,
    required,
    result_table,
    table,
)

segments = result_table(
    "segments",
)

coverage = result_table(
    "coverage",
    required(TIME, "cohort_start"),
    required(TEXT, "status"),
    required(INT, "accepted", "n", "defaults"),
    required(BIGINT, "labelled_to_date"),
    optional(FLOAT, "expected_defaults", "reference_coverage", "aci_coverage", "issued_coverage", "alpha_t"),
    optional(FLOAT, "alpha_min", "alpha_max", "band_low", "band_high", "auc", "brier", "set_size"),
    optional(FLOAT, "default_coverage", "good_coverage", "review_share", "full_share"),
    by_segment=True,
)

stability = result_table(
    "stability",
    required(TIME, "period_start"),
    required(INT, "n", "reference_n"),
    required(ARRAY(TEXT), "variables"),
    optional(ARRAY(FLOAT), "psi", "psi_limit", "ks", "cvm", "kl", "js", "bins", "missing"),
    by_segment=True,
)

estimates = result_table(
    "estimates",
    required(TIME, "period_start"),
    required(INT, "applicants", "accepted"),
    required(INT, "not_booked", "withdrawn", default="0"),
    required(BIGINT, "accepted_to_date"),
    optional(FLOAT, "default_rate", "auc", "brier", "coverage", "mean_pd", "review_share"),
    by_segment=True,
)

unbooked = result_table(
    "unbooked",
    required(TIME, "month_start"),
    required(INT, "loans"),
    by_segment=True,
)

endings = result_table(
    "endings",
    required(TIME, "cohort_start"),
    required(INT, "repaid_early", "excluded"),
    required(ARRAY(FLOAT), "default_ages", "closing_ages", "exclusion_ages"),
    by_segment=True,
)

thresholds = result_table(
    "thresholds",
    required(TIME, "valid_from"),
    optional(FLOAT, "threshold", "good_threshold", "default_threshold"),
    by_segment=True,
)

calibration_cusums = result_table(
    "calibration_cusums",
    required(TIME, "period_start"),
    optional(FLOAT, "defaults", "expected_defaults", "rise", "fall"),
    by_segment=True,
)

early_cusums = result_table(
    "early_cusums",
    required(TIME, "period_start"),
    required(ARRAY(BYTEWISE_TEXT), "segments"),
    optional(ARRAY(FLOAT), "defaults", "expected_defaults", "rise", "fall"),
)

signal_readings = result_table(
    "signal_readings",
    required(TEXT, "signal", "variable"),
    required(TIME, "period_start"),
    required(ARRAY(BYTEWISE_TEXT), "segments"),
    optional(ARRAY(FLOAT), "n", "value", "low", "high"),
    sa.Index("signal_readings_model_id_signal_variable_at_idx", "model_id", "signal", "variable", "at"),
)

signal_states = result_table("signal_states", required(TEXT, "signal", "off_because"))

baselines = result_table(
    "baselines",
    required(TIME, "valid_from"),
    required(INT, "n", "defaults"),
    optional(FLOAT, "expected_defaults", "threshold", "auc", "odds_low", "odds_ratio", "odds_high"),
)

bins = result_table(
    "bins",
    required(TEXT, "variable"),
    required(TIME, "valid_from"),
    required(ARRAY(TEXT), "labels"),
    required(ARRAY(FLOAT), "edges", "reference_counts"),
    by_segment=True,
)

grade_backtests = result_table(
    "grade_backtests",
    required(TIME, "month_start"),
    required(TEXT, "span", "grade"),
    required(INT, "n", "defaults"),
    optional(FLOAT, "mean_pd", "jeffreys_p", "binomial_p"),
    required(FLOAT, "correlated_p", default="'NaN'"),
    by_segment=True,
)

backtests = result_table(
    "backtests",
    required(TIME, "month_start"),
    required(TEXT, "span", "null_reason"),
    required(INT, "n", "defaults", "grades"),
    optional(FLOAT, "mean_pd", "jeffreys_p", "binomial_p", "hosmer_lemeshow", "hosmer_lemeshow_p", "auc", "auc_low"),
    optional(FLOAT, "auc_high", "reference_auc", "auc_p", "ks", "brier", "accuracy", "f1", "herfindahl"),
    optional(ARRAY(FLOAT), "decile_n", "decile_pd", "decile_default_rate", "decile_isotonic"),
    required(FLOAT, "correlated_p", "reference_auc_error", "ecb_auc_p", default="'NaN'"),
    required(FLOAT, "herfindahl_index", "initial_herfindahl_index", "concentration_p", default="'NaN'"),
    by_segment=True,
)

fairness = result_table(
    "fairness",
    required(TEXT, "measure", "compared_with"),
    required(TIME, "period_start"),
    required(INT, "n", "compared_n"),
    optional(FLOAT, "rate", "compared_rate", "alert_limit"),
)

vintages = result_table(
    "vintages", required(TIME, "period_start", "month_start"), required(INT, "defaults"), by_segment=True
)

projections = result_table(
    "projections",
    required(TIME, "period_start", "month_start"),
    required(BIGINT, "n", "defaults"),
    optional(FLOAT, "predicted", "projected", "low", "high"),
    by_segment=True,
)

default_effects = result_table(
    "default_effects",
    required(TEXT, "effect"),
    required(TIME, "month_start"),
    required(INT, "step_months"),
    required(ARRAY(FLOAT), "ratio", "low", "high"),
    by_segment=True,
)

characteristics = result_table(
    "characteristics",
    required(TEXT, "variable"),
    required(TIME, "quarter_start"),
    required(BOOL, "is_matured"),
    required(ARRAY(TEXT), "labels"),
    required(ARRAY(FLOAT), "applicants", "n", "pds", "labelled", "defaults", "expected_defaults"),
    required(ARRAY(FLOAT), "reference_share", "pd_shift"),
    sa.Index("characteristics_by_variable", "model_id", "variable", "quarter_start", "at"),
)

exposures = result_table(
    "exposures",
    required(TIME, "period_start"),
    required(INT, "applicants", "accepted", "missing", "negative", "unreadable"),
    required(FLOAT, "applied", "exposure", "expected_defaults", "expected_exposure"),
    required(FLOAT, "expected_loss", "usual_loss", default="'NaN'"),
    by_segment=True,
)

overrides = result_table(
    "overrides",
    required(TIME, "period_start"),
    required(TEXT, "side", "reason"),
    required(INT, "applicants", "approved", "n", "defaults"),
    required(FLOAT, "expected_defaults"),
)

proofs = result_table(
    "proofs",
    required(TEXT, "fix", "verdict"),
    required(TIME, "since", "enough_at"),
    required(INT, "n", "defaults"),
    required(FLOAT, "expected_defaults", "unadjusted_defaults", "low", "high"),
    by_segment=True,
)

reported_exposures = result_table(
    "reported_exposures",
    required(TIME, "period_start", "cohort_start"),
    required(INT, "defaults"),
    required(FLOAT, "defaulted_exposure"),
    by_segment=True,
)

matured_exposures = result_table(
    "matured_exposures",
    required(TIME, "cohort_start"),
    required(INT, "n", "defaults"),
    required(FLOAT, "expected_defaults", "exposure", "defaulted_exposure", "expected_exposure"),
    by_segment=True,
)

versions = result_table(
    "versions", required(TIME, "period_start"), required(TEXT, "version"), required(INT, "n"), by_segment=True
)

version_steps = result_table(
    "version_steps",
    required(TIME, "period_start", "began_at", "since"),
    required(TEXT, "version", "stage", "previous"),
    required(BOOL, "is_rollback"),
    by_segment=True,
)


def alert_change_columns() -> list[Items]:
    return [
        required(TEXT, "signal", "variable", "change", "severity", "cause", "message"),
        required(TIME, "since"),
        required(BIGINT, "loans"),
        required(TEXT, "aspect", "impact", default="''"),
        optional(FLOAT, "value", "alert_limit"),
    ]


alert_changes = result_table(
    "alert_changes", *alert_change_columns(), sa.Index("alert_changes_by_key", "model_id", "segment", "at")
)

rating_migrations = table(
    "rating_migrations",
    required(INT, "model_id", "accounts", "unchanged", "upgrades", "downgrades", "defaults", "exits"),
    required(INT, "irregular_cells"),
    required(TIME, "month_start"),
    required(TEXT, "span", "compared_with"),
    required(BOOL, "outdated"),
    required(ARRAY(TEXT), "grades", "from_grade", "to_grade"),
    required(ARRAY(INT), "n"),
    required(ARRAY(FLOAT), "share", "z", "p_value"),
    optional(FLOAT, "upper_bandwidth", "lower_bandwidth", "herfindahl_index", "initial_herfindahl_index"),
    optional(FLOAT, "concentration_p"),
    sa.PrimaryKeyConstraint("model_id", "month_start", "span"),
)
