"""Add to a result what compares its responses: each contrast's curve, size and delay."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import special

from bids_hrf.analysis.result import HRFResult
from bids_hrf.arrays import Array
from bids_hrf.inference.comparisons import OneFit
from bids_hrf.inference.tails import fdr_discoveries, z_of_t
from bids_hrf.model.contrasts import Contrast
from bids_hrf.model.noise_fit import affordable_basis_size

MOST_ORDERED = 40  # regions, the clearest of each condition
TESTS = ("z", "active", "zsigned", "activesigned", "delay", "delaysd", "zdelay", "activedelay")


def _one_fit(result: HRFResult, peak: float | None = None) -> OneFit:
    design = result.source().design
    dof = design.dof - affordable_basis_size(design) * len(design.conditions)
    return OneFit(result.sufficient_statistics(), max(dof, 1), peak)


def with_contrasts(
    result: HRFResult, contrasts: Sequence[Contrast], peak: float | None, fdr_level: float
) -> HRFResult:
    """Return the result with those, and with the FDR decision of every signed test.

    A contrast's curve is the weighted sum of the conditions'. Its sd is the distance from that of
    the unshrunken estimate, error included, so it holds under any method's prior.
    """
    stats, curves = {stat: dict(maps) for stat, maps in result.stats.items()}, {}
    compared = map(_one_fit(result, peak).compare, contrasts) if contrasts else ()
    for contrast, found in zip(contrasts, compared, strict=True):
        curve = np.sum([w * result.curve(name) for name, w in contrast.weights.items()], axis=0)
        curves[contrast.name] = (curve, np.sqrt(found.variance + (found.curve - curve) ** 2))
        for stat, values in found.stats.items():
            stats.setdefault(stat, {})[contrast.name] = values
    for kind in ("signed", "delay"):
        for name, z in stats.get(f"z{kind}", {}).items():
            passed = fdr_discoveries(z, fdr_level, both_signs=True).astype(z.dtype)
            stats.setdefault(f"active{kind}", {})[name] = passed
    return replace(result, stats=stats, contrasts=curves)


def table_of_tests(fit: HRFResult, titles: Sequence[str]) -> pd.DataFrame:
    """Return a row for each of a fit's regions, and each condition and contrast."""
    parts = [
        pd.DataFrame({"roi": titles, "contrast": name}).assign(
            **{stat: fit.stats.get(stat, {}).get(name, np.nan) for stat in TESTS}
        )
        for name in (*fit.conditions, *fit.contrasts)
    ]
    return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)


def clearest_pairs(z: Array) -> Array:
    """Return every pair (count x 2) of the regions with the highest z."""
    regions = np.sort(np.argsort(-z)[: min(MOST_ORDERED, (z > 3).sum())])
    return np.array(list(combinations(regions, 2)), int).reshape(-1, 2)


def order_regions(fit: HRFResult, titles: Sequence[str], residuals: Array) -> pd.DataFrame:
    """Return the delay between regions that respond to the same condition.

    ``residuals`` (scans x regions) tell how far the regions share their noise.
    """
    one, parts, runs = _one_fit(fit), [], fit.source().design.runs
    unit = residuals / (np.linalg.norm(residuals, axis=0) + 1e-300)
    events = np.concatenate([own.condition for run in runs for own in (run.events, run.weighted)])
    for name in fit.conditions:
        if len(pairs := clearest_pairs(fit.stats["z"][name])):
            shared = np.minimum((unit[:, pairs[:, 0]] * unit[:, pairs[:, 1]]).sum(axis=0), 0.95)
            delay, error = one.between(name, pairs, shared)
            z, count = z_of_t(delay / error, one.dof), {"n_trials": (events == name).sum()}
            parts.append(pair_rows(np.array(titles, object)[pairs], name, count, delay, error, z))
    return ordering_table(parts)


def pair_rows(
    pairs: Array, condition: str, count: dict, delay: Array, error: Array, z: Array
) -> pd.DataFrame:
    """Return rows of ``desc-ordering``, given how much later each pair's first region peaks."""
    earlier, later = np.where(delay[:, None] > 0, pairs[:, ::-1], pairs).T
    columns = {
        "earlier": earlier,
        "later": later,
        **count,
        "difference": np.abs(delay),
        "se": error,
    }
    rows = pd.DataFrame(columns | {"p": 2 * special.ndtr(-np.abs(z)), "trial_type": condition})
    return rows[np.isfinite(z)]


def ordering_table(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Join the conditions' rows, and correct the two-sided p for all of them (Holm)."""
    if not parts:
        return pd.DataFrame()
    table = pd.concat(parts, ignore_index=True)
    p = table["p"].to_numpy(float)
    order, holm = np.argsort(p), np.empty(len(p))
    holm[order] = np.minimum(np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1)), 1)
    table.insert(table.shape[1] - 1, "p_holm", holm)
    return table
