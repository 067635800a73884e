"""Keep the earlier import path of ``bids_hrf.derivatives.names``."""

from bids_hrf.derivatives.names import *  # noqa: F403
