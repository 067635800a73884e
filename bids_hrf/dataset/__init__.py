"""This package turns a BIDS tree into checked, loaded runs."""
