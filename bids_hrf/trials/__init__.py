"""Regions and single trials, on arrays."""
