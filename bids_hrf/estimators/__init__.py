"""This package has one module or folder for each method in ``bids_hrf.methods``, and no others."""
