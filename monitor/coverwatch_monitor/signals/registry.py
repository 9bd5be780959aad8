"""The list of signals. A signal that is named here is run, saved, worded, charted and held to the contract tests."""

from importlib import import_module

from coverwatch_monitor.settings.plan import PLAN_LIMIT
from coverwatch_monitor.signals.base import Signal, SignalSpec

# Each is a module of this package and its class. This is the order in which they see an event.
_REGISTERED = (
    "alpha_t.AlphaSignal",
    "calibration.CalibrationSignal",
    "early_defaults.EarlyDefaultsSignal",
    "early_arrears.EarlyArrearsSignal",
    "ranking.RankingSignal",
    "weak_spot.WeakSpotSignal",
    "missing_defaults.MissingDefaultsSignal",
    "reference_gap.ReferenceGapSignal",
    "adjustment.AdjustmentSignal",
    "fairness.FairnessSignal",
    "psi.PsiSignal",
    "data_quality.DataQualitySignal",
    "volume.VolumeSignal",
    "approvals.ApprovalsSignal",
    "missing_labels.MissingLabelsSignal",
    "segment_limit.SegmentLimitSignal",
)

SIGNALS: tuple[type[Signal], ...] = tuple(
    getattr(import_module(f"{__package__}.{module}"), name) for module, name in (one.split(".") for one in _REGISTERED)
)
SPECS: dict[str, SignalSpec] = {signal.spec.name: signal.spec for signal in SIGNALS}
# This one is raised from stored figures and not by the engine, so that a change of plan restates nothing.
PLAN_SPEC = SignalSpec(
    PLAN_LIMIT,
    headline="The plan's red limit on {variable} is breached in {place}",
    advice="Do what the plan asks for a red, and record it with `coverwatch actions add`. If the breach is to be "
    "tolerated, accept the incident.",
    role="limit",
    priority=60,
    charts=("plan",),
)
