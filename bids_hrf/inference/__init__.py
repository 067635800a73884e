"""Tests, shape, cross-validation and group statistics, on arrays."""
