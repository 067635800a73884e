"""The shared solver, and one module for each way of estimating the curve."""
