"""This module has the array type of our annotations, and small array helpers."""

import mmap
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def orthonormal_basis(columns: Array, tolerance: float = 1e-9) -> Array:
    """Return orthonormal columns with the same span, whatever the columns' scales."""
    norms = np.linalg.norm(columns, axis=0)
    scaled = columns[:, norms > 0] / norms[norms > 0]
    vectors, values, _ = np.linalg.svd(scaled, full_matrices=False)
    return vectors[:, values > tolerance * values.max(initial=0)]


def square_root(covariance: Array) -> Array:
    """Return ``L`` with ``L Lᵗ = covariance``: the eigenvectors, largest first, times their sd."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1]


def row_power(values: Array) -> Array:
    """Return the sum of squares along the last axis."""
    return np.einsum("...i,...i->...", values, values)


def row_sum(values: Array) -> Array:
    """Sum along the last axis. For short rows this is far faster than ``sum``."""
    flat = values.reshape(-1, values.shape[-1]) @ np.ones(values.shape[-1], values.dtype)
    return flat.reshape(values.shape[:-1])


def softmax(log_weights: Array) -> Array:
    """Return weights that sum to one along the last axis."""
    shifted = log_weights - log_weights.max(axis=-1, keepdims=True)
    weights = np.exp(np.maximum(shifted, -50, out=shifted), out=shifted)  # no slow denormals
    weights /= row_sum(weights)[..., None]
    return weights


def evenly_chosen(items: Array, most: int) -> Array:
    """Return at most ``most`` of the items, spread evenly over them."""
    if len(items) <= most:
        return items
    return items[np.linspace(0, len(items) - 1, most).astype(int)]


def release_pages(array: Array) -> None:
    """Let the system take back the pages of a read-only memory map. Other arrays are ignored."""
    owner: Any = array
    while getattr(owner, "base", None) is not None:
        owner = owner.base
    if isinstance(owner, mmap.mmap) and not array.flags.writeable:
        with memoryview(owner) as view:
            if view.readonly and hasattr(mmap, "MADV_DONTNEED"):
                owner.madvise(mmap.MADV_DONTNEED)
