"""Run the second level on sufficient statistics, for the benchmarks that need no files."""

import pandas as pd

from bids_hrf.analysis.across_fits import laid_out
from bids_hrf.inference.second_level.design import build_design
from bids_hrf.inference.second_level.model import fit_group


def design_for(model, conditions=None, contrasts=None, **covariates):
    """The design of some ``conditions``, by default all. A covariate has a value a subject."""
    conditions = model.conditions if conditions is None else conditions
    columns = {name: pd.Series(values, dtype=float) for name, values in covariates.items()}
    return build_design(model.subjects, conditions, contrasts, columns)


def group_fit(statistics, conditions=None, contrasts=None, subjects=None, **covariates):
    """Fit that design, without family-wise p-values."""
    model, rows = laid_out(statistics, subjects)
    return fit_group(model, design_for(model, conditions, contrasts, **covariates), rows, 2)
