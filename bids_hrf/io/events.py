"""Keep the earlier import path of ``bids_hrf.read_events``."""

from bids_hrf.dataset.events import read_events

__all__ = ["read_events"]
