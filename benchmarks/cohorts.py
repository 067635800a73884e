"""Many simulated studies of one design, from a few first-level fits.

A fit's basis coefficients are linear in its data. So each subject's noise and each possible
response are fitted once, and a study adds them up. Every "region" is a study of its own, with half
the noise of a voxel. The responses come from ``designs`` and ``shapes``, not from the package.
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
from bids_hrf.model.noise_fit import affordable_basis_size, estimate_noise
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

    def __init__(self, rng, design, truths=tuple(TRUTHS), noise_sd=0.5):
        events = design.draw(rng)

        def fitted_noise(rng, size):
            noise = noise_sd * coloured(rng, design, size).astype(np.float32)
            return fitted(noise, events, design.times)

        self.noise, problem = fitted_noise(rng, 400)
        self._fitted_noise = fitted_noise
        self.df = problem.design.dof - affordable_basis_size(problem.design) * len(
            design.conditions
        )
        keys = [(name, truth) for name in design.conditions[:3] for truth in truths]
        signals = [courses(design.times, events, c, DELAYS, TRUTHS[truth]) for c, truth in keys]
        theta = fitted(np.hstack(signals), events, design.times, problem)[0].coefficients
        self.signals = dict(zip(keys, np.split(theta.astype("f"), len(keys), axis=2), strict=True))

    def fit(self, rng, person, peak, fresh=False, **sides):
        """Return a fit in which each named condition has the response of its ``Side``.

        Its noise is drawn from the subject's 400 voxels, unless it must be ``fresh``.
        """
        gain, latency = person
        noise = self._fitted_noise(rng, len(gain))[0] if fresh else self.noise
        drawn = np.arange(len(gain)) if fresh else rng.integers(400, size=len(gain))
        theta = noise.coefficients[..., drawn]
        for name, side in sides.items():
            late = latency + side.late + rng.normal(0, OWN_SD, len(gain)) * (latency != 0)
            at = np.clip(np.round((late - DELAYS[0]) * 10).astype(int), 0, len(DELAYS) - 1)
            theta = theta + peak * side.height * gain * self.signals[name, side.truth][..., at]
        return replace(noise, coefficients=theta, noise=noise.noise[drawn])


def person(rng, size):
    """Draw one subject's gain and latency (2 x studies)."""
    return rng.normal([[1], [0]], [[AMPLITUDE_SD], [LATENCY_SD]], (2, size))


def cohort(design, seed=0, size=40, **options):
    """Return the subjects of a design."""
    rng = np.random.default_rng(seed)
    return [Subject(rng, design, **options) for _ in range(size)]
