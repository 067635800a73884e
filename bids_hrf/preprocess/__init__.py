"""This package prepares raw runs: it corrects motion, combines echoes, masks and aligns.

SciPy's modules are reached through ``scipy``, so they are imported only if the data need them.
"""
