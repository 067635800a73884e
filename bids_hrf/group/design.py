"""Build a cohort's second-level design from the flags, participants.tsv and a model file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bids_hrf.errors import InputError
from bids_hrf.group.cohort import Cohort
from bids_hrf.group.contrasts import contrasts_of
from bids_hrf.group.covariates import read_covariates, read_people
from bids_hrf.inference.second_level.design import SecondLevelDesign, build_design
from bids_hrf.inference.second_level.regression import Regression
from bids_hrf.notes import Note, name_some
from bids_hrf.settings import GroupSettings, ModelSettings
from bids_hrf.statsmodel.file import StatsModel, read_model
from bids_hrf.statsmodel.instructions import mentioned
from bids_hrf.statsmodel.nodes import RefusalError


def design_of(
    cohort: Cohort, people: Path, options: Mapping[str, Any]
) -> tuple[SecondLevelDesign, list[Note]]:
    """Return the design. ``options`` are named like the flags; ``people`` is participants.tsv."""
    group, tests = GroupSettings.pick(options), dict[str, Regression]()
    covariates, notes = read_covariates(people, group.covariates, list(cohort.subjects))
    if options.get("model"):
        columns, tests = _of_model(read_model(Path(options["model"])), cohort, people, notes)
        covariates |= columns
    design = build_design(
        cohort.owners,
        cohort.conditions,
        contrasts_of(cohort, ModelSettings.pick(options).contrast, notes),
        covariates,
        group.session_contrast,
        cohort.sessions,
        tests,
        [f"sub-{label}" for label in cohort.subjects],
    )
    return design, notes


def _of_model(
    model: StatsModel, cohort: Cohort, path: Path, notes: list[Note]
) -> tuple[dict[str, pd.Series], dict[str, Regression]]:
    from bids_hrf.statsmodel import design  # pybids takes a second to import

    notes += model.group_notes
    others = [fit for fit in cohort.fits if fit.record.get("Model") != model.key]
    if others:
        text = (
            f"{name_some(fit.prefix for fit in others)} were not fitted with this model's run "
            "node, and are combined as they are. Repeat the participant level with --model."
        )
        notes.append(Note(text, source=model.path.name))
    if not model.group:
        text = "The model has no design for the group, so the mean of all subjects is tested."
        notes.append(Note(text, False, model.path.name))
    nodes = design.GroupDesign()
    try:
        for node in map(design.with_formula, model.group):
            wanted = [*mentioned(design.flattened(node)), *design.grouping_of(node)]
            people = read_people(path, wanted, list(cohort.subjects), notes)
            design.add_node(nodes, node, people)
    except RefusalError as error:
        raise InputError(f"{model.path}, with {path}: {error}") from None
    return nodes.covariates, nodes.tests
