"""The maps of a stored fit that a page can show, each with the places that pass its test."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, product

import numpy as np

from bids_hrf.arrays import Array
from bids_hrf.derivatives import names
from bids_hrf.derivatives.fits import StoredFit
from bids_hrf.threads import map_threads

ANY, SIZE, LATENCY, DELAY, HEIGHT = "any", "size", "latency", "delay", "height"
KINDS = {
    ANY: "z of any effect",
    SIZE: "Size (signed z)",
    HEIGHT: "Height",
    LATENCY: "Time to peak (s)",
    DELAY: "Delay (s)",
}
_STATS = {
    ANY: ("z", "active"),
    SIZE: ("zsigned", "activesigned"),
    LATENCY: ("ttp", "active"),
    DELAY: ("delay", "activedelay"),
}

Key = tuple[str, str, str | None]  # the kind, the condition or contrast, and a covariate


@dataclass(frozen=True)
class Layer:
    """``passed`` is the decision at the false discovery rate."""

    kind: str
    name: str
    column: str | None
    values: Array
    passed: Array

    @property
    def key(self) -> Key:
        """What tells it from the others."""
        return self.kind, self.name, self.column

    def count(self, sign: int) -> int:
        """Return how many places pass on one side of zero."""
        return int((sign * self.values[self.passed] > 0).sum())


def has(fit: StoredFit, stat: str, name: str, column: str | None = None) -> bool:
    """Tell whether the fit has a map."""
    label = fit.record["Covariates"][column] if column else None
    return fit.path(names.statmap(fit.label(name), stat, label)) is not None


def layers_of(fit: StoredFit, threads: int = 1) -> list[Layer]:
    """Read them all. Without a test, as in a group of two, there are only heights."""

    def read(column: str | None, name: str) -> Iterator[Layer]:
        plain = name in fit.conditions and not column
        for kind, (stat, test) in _STATS.items():
            wanted = plain if kind == LATENCY else not (plain and kind == ANY)
            if wanted and has(fit, stat, name, column) and has(fit, test, name, column):
                passed = fit.stat(test, name, column) > 0
                yield Layer(kind, name, column, fit.stat(stat, name, column), passed)
        if plain and not has(fit, "zsigned", name):
            yield _without_signed_test(fit, name)

    keys = product((None, *fit.record.get("Covariates", ())), (fit.omnibus, *fit.record["Labels"]))
    return [*chain(*map_threads(lambda key: list(read(*key)), keys, threads))]


def _without_signed_test(fit: StoredFit, name: str) -> Layer:
    height = fit.stat("height", name)
    if not has(fit, "z", name):
        return Layer(HEIGHT, name, None, height, np.isfinite(height))
    z = np.sign(height) * fit.stat("z", name).clip(0)  # format version 1
    return Layer(SIZE, name, None, z, fit.stat("active", name) > 0)
