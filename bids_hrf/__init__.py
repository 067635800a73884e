"""Measure the haemodynamic response in task fMRI."""
