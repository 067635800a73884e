"""Gather the subjects' statistics in the regions of ``--rois``, which need no common space."""

import numpy as np
import pandas as pd

from bids_hrf.arrays import Array
from bids_hrf.derivatives import names, summaries
from bids_hrf.derivatives.fits import StoredFit
from bids_hrf.group.cohort import Cohort
from bids_hrf.inference.joint_model import JointModel
from bids_hrf.inference.second_level.design import SecondLevelDesign
from bids_hrf.inference.sufficient import SufficientStatistics


def _regions_of(fit: StoredFit) -> tuple[list[str], SufficientStatistics] | None:
    """Return a fit's regions if they were given: only those mean the same in every subject."""
    if fit.record.get("RegionsFromSameData", True) or (table := fit.table("regions")) is None:
        return None
    if path := fit.path(names.REGION_SUMMARY):
        return summaries.read_regions(path)
    labels = fit.read(names.REGIONS)[0]
    members = [np.flatnonzero(labels == index) for index in table["index"]]
    return list(table["name"]), fit.sufficient_statistics().averaged(members)


def given_regions(
    cohort: Cohort, design: SecondLevelDesign
) -> tuple[JointModel, SecondLevelDesign, Array, list[str]] | None:
    """Return the model, design and rows of the fits that have regions, and the regions' names."""
    fits = {i: has for i, fit in enumerate(cohort.fits) if (has := _regions_of(fit.uncached()))}
    if not fits:
        return None
    titles = pd.Index(dict.fromkeys(title for regions, _ in fits.values() for title in regions))
    design = design.take(np.array(list(fits)))
    model = JointModel(
        [s.information for _, s in fits.values()], design.subjects, cohort.conditions
    )
    rows = np.zeros((len(fits), len(titles), model.size + 1), np.float32)
    for index, (regions, stored) in enumerate(fits.values()):
        rows[index, titles.get_indexer(regions)] = model.rows(
            index, stored.coefficients, stored.noise
        )
    return model, design, rows, list(titles)
