"""This package has the tests, shape measures, cross-validation and group statistics, on arrays."""
