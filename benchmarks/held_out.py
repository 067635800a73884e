"""Held-out R² on the real datasets, beside canonical models with and without our shrinkage.

Each of four folds scores the voxels that respond in its own training data.
"""

import numpy as np

from benchmarks.truth import hrf, real_runs, table
from bids_hrf import ModelSettings, fit_hrf
from bids_hrf.estimators import ecm, eps_map, learned
from bids_hrf.inference.crossval import canonical_glm, held_out_r2, plain_fir


def with_derivatives(problem, settings, tests):
    """Our estimator, confined to the canonical HRF and its derivatives in time and width."""
    lags = problem.design.grid.lags[problem.design.grid.free]
    shape, stretched = hrf(lags), hrf(5 + (lags - 5) / 1.2)
    return learned.confined(
        problem, settings, tests, np.array([shape, shape - hrf(lags - 1), shape - stretched])
    )


def scores(name, models=None):
    """Return each model's R²."""
    settings = ModelSettings()

    def trainer(estimator):
        return lambda problem, tests: estimator(problem, settings, tests)

    trainers = {
        "cvr2": trainer(learned.estimator),
        "cvr2fixed": trainer(learned.canonical),
        "cvr2canonical": canonical_glm,
        "with derivatives": trainer(with_derivatives),
        "eps-map": trainer(eps_map.estimator),
        "ecm": trainer(ecm.estimator),
        "plain FIR": plain_fir,
    }
    problem = fit_hrf(*real_runs(name), method="eps-map", curves_only=True).source()
    return held_out_r2(problem, settings, dict([*trainers.items()][:models])).summary()


if __name__ == "__main__":
    found = {name: scores(name) for name in ("localizer", "haxby")}
    table(
        ["model", *found], [[key, *(own[key] for own in found.values())] for key in found["haxby"]]
    )
