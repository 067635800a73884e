"""This package analyses regions and single trials, on arrays."""
