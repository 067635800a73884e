"""A minimal preparation of raw runs: motion, echoes, a brain mask and alignment to a template.

SciPy's modules are reached through ``scipy``, so that only data that need them pay their import.
"""
