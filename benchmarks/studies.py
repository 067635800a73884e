"""Many simulated studies of one design, from a few first-level fits.

A fit's basis coefficients are linear in its data. So each subject's noise and each possible
response are fitted once, and a study adds them up. Every "region" is a study of its own, with half
a voxel's noise. The responses come from ``designs`` and ``shapes``, not from the package's code.
"""

from dataclasses import dataclass, replace

import numpy as np

from benchmarks.designs import AMPLITUDE_SD, LATENCY_SD, coloured, courses
from benchmarks.shapes import TRUTHS
from bids_hrf import ModelSettings
from bids_hrf.inference.any_shape import any_shape_test
from bids_hrf.inference.sufficient import Information, SufficientStatistics
from bids_hrf.model.design import build_design
from bids_hrf.model.noise import NoiseFit
from bids_hrf.model.noise_fit import estimate_noise
from bids_hrf.model.series import Series
from bids_hrf.solver.problem import Problem

DELAYS = np.arange(-25, 36) / 10
OWN_SD = 0.2  # seconds by which a subject's conditions or regions depart from its latency


def fitted(data, events, times, noise_of=None):
    """Return the sufficient statistics of data, and the problem.

    ``noise_of`` is an earlier problem, whose commonest noise model is then used.
    """
    series, settings = Series.from_arrays(data), ModelSettings()
    if noise_of is None:
        design = build_design(events, times, settings=settings)
        problem = noise_of = Problem(series, design, estimate_noise(series, design, settings)[0])
    else:
        model = noise_of.noise.models[np.bincount(noise_of.noise.labels).argmax()]
        problem = Problem(series, noise_of.design, NoiseFit.uniform(model, data.shape[1], 1))
    information, effects = Information.of(noise_of), np.eye(len(problem.design.conditions))
    found = problem.run(lambda system: any_shape_test(system, effects, information))
    theta = found["theta"].transpose(1, 2, 0)
    return SufficientStatistics(information, theta, found["noise"]), problem


@dataclass(frozen=True)
class Side:
    """One response. ``height`` multiplies the study's peak, and ``late`` is in seconds."""

    truth: str = "canonical"
    height: float = 1.0
    late: float = 0.0


class Subject:
    """Holds the fits of one subject's noise, and of each truth at each of ``DELAYS``."""

    def __init__(self, rng, design, n_voxels=400, truths=tuple(TRUTHS)):
        events = design.draw(rng)
        noise = coloured(rng, design, n_voxels) / 2
        self.noise, problem = fitted(noise.astype(np.float32), events, design.times)
        keys = [(name, truth) for name in design.conditions[:3] for truth in truths]
        signals = [courses(design.times, events, c, DELAYS, TRUTHS[truth]) for c, truth in keys]
        theta = fitted(np.hstack(signals), events, design.times, problem)[0].coefficients
        self.signals = dict(zip(keys, np.split(theta.astype("f"), len(keys), axis=2), strict=True))

    def fit(self, rng, person, peak, noisy=True, **sides):
        """Return a fit in which each named condition has the response of its ``Side``."""
        gain, latency = person
        drawn = rng.integers(len(self.noise.noise), size=len(gain))
        theta = self.noise.coefficients[..., drawn] * noisy
        for name, side in sides.items():
            late = latency + side.late + rng.normal(0, OWN_SD, len(gain)) * (latency != 0)
            at = np.clip(np.round((late - DELAYS[0]) * 10).astype(int), 0, len(DELAYS) - 1)
            theta = theta + peak * side.height * gain * self.signals[name, side.truth][..., at]
        return replace(self.noise, coefficients=theta, noise=self.noise.noise[drawn])


def person(rng, size):
    """Draw one subject's gain and latency (2 x studies)."""
    return rng.normal([[1], [0]], [[AMPLITUDE_SD], [LATENCY_SD]], (2, size))


def cohort(design, seed=0, size=40, **options):
    """Return the subjects of a design."""
    rng = np.random.default_rng(seed)
    return [Subject(rng, design, **options) for _ in range(size)]
