"""Nipype interfaces. Each works on ordinary NIfTI and TSV files, or on the stage before it."""

from bids_hrf.interfaces.estimate import (
    DevianceMap,
    EstimateECM,
    EstimateEpsMAP,
    EstimateGibbs,
    EstimateLearned,
    EstimateML,
    EstimateSPMMAP,
)
from bids_hrf.interfaces.group import CombineSubjects
from bids_hrf.interfaces.model import BuildDesign, DriftBasis, LoadRuns
from bids_hrf.interfaces.outputs import WriteDerivatives, WriteReport
from bids_hrf.interfaces.regions import FitROIGaussian, SelectRegions

__all__ = [
    "BuildDesign",
    "CombineSubjects",
    "DevianceMap",
    "DriftBasis",
    "EstimateECM",
    "EstimateEpsMAP",
    "EstimateGibbs",
    "EstimateLearned",
    "EstimateML",
    "EstimateSPMMAP",
    "FitROIGaussian",
    "LoadRuns",
    "SelectRegions",
    "WriteDerivatives",
    "WriteReport",
]
