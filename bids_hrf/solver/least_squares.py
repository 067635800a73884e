"""This module solves least squares, ``h = (XᵗJX)⁺ XᵗJy``, on any set of basis functions."""

import numpy as np

from bids_hrf.arrays import row_power
from bids_hrf.errors import InputError
from bids_hrf.notes import name_some
from bids_hrf.solver.posterior import Posterior
from bids_hrf.solver.spectrum import Spectrum, penalised_residual
from bids_hrf.solver.system import Block, System


class LeastSquares:
    """This is one system's least-squares fit. A singular system gets the minimum-norm solution."""

    def __init__(self, system: System, shapes: np.ndarray | None = None) -> None:
        grid = system.design.grid
        self.spectrum = Spectrum(
            system.root, grid, np.eye(grid.n_free) if shapes is None else shapes
        )
        self.seen = self.spectrum.values > 1e-11 * self.spectrum.largest
        self.gains = self.seen / self.spectrum.values
        self.dof = system.design.dof - int(self.seen.sum())

    def solve(self, block: Block) -> Posterior:
        """Return the estimate and its sampling variance."""
        scores = self.spectrum.scores(block.coords)
        noise = penalised_residual(block.total, scores**2 @ self.gains) / max(self.dof, 1)
        variance = np.outer(noise, self.gains @ self.spectrum.variance_terms[:-1])
        return Posterior((scores * self.gains) @ self.spectrum.basis, variance, noise)


def identified(system: System) -> LeastSquares:
    """Return the fit, or refuse a design that does not determine every point of every curve."""
    design, fit = system.design, LeastSquares(system)
    if fit.dof < 1 or design.n_unknowns >= design.dof:
        raise InputError(
            f"--method ml has {design.n_unknowns} unknowns, but drift and confounds leave only "
            f"{design.dof} scans. Raise --hrf-step, lower --hrf-length, or use another method."
        )
    if fit.seen.sum() < design.n_unknowns:
        unseen = 1 - row_power(fit.spectrum.vectors[:, fit.seen])
        lost = unseen.reshape(len(design.conditions), -1).max(axis=1) > 1e-6
        names = name_some(np.array(design.conditions, object)[lost])
        raise InputError(
            f"The design is singular: it does not determine every point of the curves of {names}, "
            "so --method ml has no answer. Raise --hrf-step, lower --hrf-length, leave out a "
            "baseline condition with --conditions, or use another method."
        )
    return fit
