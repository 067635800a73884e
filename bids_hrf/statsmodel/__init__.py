"""BIDS Stats Models: read a file, refuse what cannot be honoured, and apply the rest."""
