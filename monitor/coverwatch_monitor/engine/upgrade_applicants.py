"""Converting version 4's signals on applicants and on coverage, so that their open alerts go on."""

from typing import Any

import numpy as np

from coverwatch_monitor.arrays import Ints, padded, ratio
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.tracks.shifts import NUMBERS, SQUARES, SUM, mean_pd

Document = dict[str, Any]


def convert_signals(signals: Document, population: Document | None, settings: ModelSettings) -> None:
    if "psi" in signals:
        _convert_shifts(signals["psi"], population, settings)
    for name in signals.keys() & {"data_quality", "volume", "approvals"}:
        _convert_share_charts(signals[name]["charts"])
    if volume := signals.get("volume"):
        del volume["book"]["reported_days"]
        volume["known"] = volume["charts"]["past"][:, :1, 0].ravel()  # the applicants that it has lately had
    if alpha := signals.get("alpha_t"):
        alpha.pop("fallen", None)
        alpha["onset"] = _periods(alpha["hysteresis"]["since"], settings).ravel()
        alpha["lately"] = np.full(len(alpha["onset"]), settings.alpha)


def _convert_share_charts(charts: Document) -> None:
    """Give fields of their own to what a firing cell kept in its charts' places."""
    fired, old = charts["firing"][..., None], charts["charts"]
    stretches = charts["stretches"][..., [1, 2, 4, 3, 0]]
    charts["course"] = (stretches[:, :, 0] + stretches[:, :, 1:].sum(axis=2) * [1, 1, 1, 1, 0]) * fired
    charts["latest"] = stretches[:, :, 0, :3] * fired
    charts["latest"][..., 0] = old[..., 2] * charts["latest"][..., 1]
    charts["recovery"], charts["recovery_limit"] = old[..., 0], old[..., 1]
    charts["charts"], charts["stretches"] = old * ~fired, stretches * ~fired[..., None]
    charts["past"], charts["variation"] = charts["past"][..., [1, 2, 4]], charts["past"][..., [0, 3]]


def _convert_shifts(psi: Document, population: Document | None, settings: ModelSettings) -> None:
    """Date each open alert's shift from its excursion. Its applicants so far are taken to be those of the window."""
    psi.pop("shifts", None)
    means = {name: sums[..., [0, 0, 1, 2, 3]] for name, sums in psi.pop("means", {}).items()}
    for sums in means.values():  # their spread is not known
        sums[..., SQUARES] = np.nan_to_num(ratio(sums[..., SUM] ** 2, sums[..., NUMBERS]))
    means = means if means and len(means["reference"]) else {}
    psi["levels"] = {"reference": means["reference"]} if means else {}
    firing = psi["hysteresis"]["firing"]
    if population is None or not firing.any():
        return
    bins, window = population["bins"], population["window"]["total"].astype(np.float64)
    onset, gained = _periods(psi["hysteresis"]["since"], settings), np.zeros(firing.shape, np.int64)
    for segment, variable in np.argwhere(firing):
        first, size = bins["layout"][segment, variable, :2]
        before, now = (counts[first : first + size] for counts in (bins["reference"], window))
        gained[segment, variable] = (now * before.sum() - before * now.sum()).argmax()
    psi["shifts"] = {"evidence": 1.0 * firing, "onset": onset, "counts": window}
    # One whose effect on the PDs is not known stays a warning.
    is_unknown = ~(padded(mean_pd(means["reference"]), len(firing))[: len(firing)] > 0) if means else True
    psi["standing"] = {"gained": gained, "fired_in": onset, "matters": firing & is_unknown}
    if means:
        psi["shifts"]["sums"], psi["standing"]["usual_pd"] = means["shifted"], mean_pd(means["reference"])


def _periods(starts: Ints, settings: ModelSettings) -> Ints:
    return np.array([settings.calendar.index(at) for at in starts.ravel().tolist()], np.int64).reshape(starts.shape)
