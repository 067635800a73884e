"""This package reads and writes images, grids, tables and text. Nothing here knows BIDS."""
