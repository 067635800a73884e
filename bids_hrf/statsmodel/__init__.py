"""Read a BIDS Stats Models file, refuse what cannot be honoured, and apply the rest."""
