"""Store a fit's sufficient statistics for the group level, and read every format version."""

import json
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_hrf.arrays import Array
from bids_hrf.derivatives import names
from bids_hrf.errors import InputError
from bids_hrf.inference.sufficient import Information, SufficientStatistics
from bids_hrf.model.lags import LagGrid
from bids_hrf.model.priors import broad_basis, canonical_hrf
from bids_hrf.model.trial_covariates import TrialSummary

# The files' key for each field of Information that is always stored. They call the basis "modes".
_STORED = {"conditions": "conditions", "lags": "lags", "basis": "modes", "variances": "variances"}
_STORED |= {"gram": "gram", "ridge": "ridge", "peak": "peak"}
MOST_INFLATION = 4.0  # of a version 1 coefficient's variance, over that of a canonical amplitude
MIN_BASIS_FUNCTIONS = 3  # that version 1 must have determined to give a curve


def write_information(information: Information, folder: Path) -> Path:
    """Write the information that the design gives on the voxels' basis coefficients."""
    return _write(folder / f"{names.INFORMATION}.npz", information)


def write_regions(sufficient: SufficientStatistics, titles: Sequence[str], folder: Path) -> Path:
    """Write the sufficient statistics of the fit to the regions."""
    more = {"regions": titles, "coefficients": sufficient.coefficients, "noise": sufficient.noise}
    return _write(folder / f"{names.REGION_SUMMARY}.npz", sufficient.information, **more)


def _write(path: Path, information: Information, **more: Any) -> Path:
    if scales := information.scales:
        more |= {"weighted": list(scales), "scales": list(scales.values())}
    more["trials"] = json.dumps(asdict(information.trials))
    np.savez(path, **{key: getattr(information, name) for name, key in _STORED.items()}, **more)
    return path


def read_information(path: Path) -> Information:
    """Read a file that ``write_information`` wrote."""
    return _read(path)[0]


def read_regions(path: Path) -> tuple[list[str], SufficientStatistics]:
    """Return the regions' names and sufficient statistics, as ``write_regions`` wrote them."""
    information, more = _read(path, "regions", "coefficients", "noise")
    return more[0].tolist(), SufficientStatistics(information, *more[1:])


def _read(path: Path, *more: str) -> tuple[Information, list[Array]]:
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as stored:
            values = {name: stored[key] for name, key in _STORED.items()}
            values["conditions"] = tuple(values["conditions"].tolist())
            values["peak"] = float(values["peak"])
            if "scales" in stored:
                pairs = zip(stored["weighted"].tolist(), stored["scales"].tolist(), strict=True)
                values["scales"] = dict(pairs)
            if "trials" in stored:
                values["trials"] = TrialSummary(**json.loads(str(stored["trials"])))
            return Information(**values), [stored[name] for name in more]
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise InputError(
            f"{path} is damaged. Remove it, and repeat that subject's participant level."
        ) from None


def from_version_1(
    record: Mapping[str, Any], noise: float, correlation: float, efficiency: pd.DataFrame | None
) -> Information:
    """Approximate the Gram matrix G, which version 1 did not store, from the fit's typical noise.

    Version 1 stored six unbiased coefficients and their variances, so G is taken as diagonal. That
    keeps tests valid. But in a periodic or gridded design the errors are huge and cancel only in
    combinations that were not stored. Those conditions are marked as unreliable: the first
    coefficient's variance is far above what the design's ``detection`` efficiency allows.
    """
    lags, conditions = np.array(record["Lags"], float), tuple(record["Conditions"])
    step = (lags[-1] - lags[0]) / (len(lags) - 1)
    free_ends = record["Settings"]["hrf_ends"] == "free"
    grid = LagGrid(round(step, 6), round(lags[0] / step), round(lags[-1] / step), free_ends)
    variance = np.array(record["SummaryVariance"], float) / noise
    count = variance.shape[1]
    shapes, variances = broad_basis(grid)
    basis, prior = np.zeros((count, len(lags))), np.ones(count)
    basis[: len(variances)] = grid.padded(shapes.T[:count])
    prior[: len(variances)] = variances[:count] / variances[0]
    determined = np.logical_and.accumulate(variance > 0, axis=1)
    poor = determined.sum(axis=1) < min(MIN_BASIS_FUNCTIONS, len(variances))
    if efficiency is not None:
        detection = efficiency["detection"].to_numpy(float)
        expected = np.sum(canonical_hrf(lags) ** 2) * (1 + correlation) / (1 - correlation)
        poor |= ~(variance[:, 0] * detection < MOST_INFLATION * expected)
    gram = np.diag(np.where(determined, 1 / np.where(determined, variance, 1), 0).ravel())
    unreliable = tuple(name for name, flag in zip(conditions, poor, strict=True) if flag)
    return Information(conditions, lags, basis, prior, gram, np.zeros(len(gram)), unreliable)
