"""Build the Nipype workflows of one fit, the participant level and the group level."""

from bids_hrf.workflows.group import init_group_wf
from bids_hrf.workflows.hrf import init_hrf_wf
from bids_hrf.workflows.participant import init_participant_wf

__all__ = ["init_group_wf", "init_hrf_wf", "init_participant_wf"]
