"""What the flags and a model file ask of one cohort."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bids_hrf.errors import InputError, UsageError
from bids_hrf.group.cohort import Cohort
from bids_hrf.group.contrasts import contrasts_of
from bids_hrf.group.covariates import read_covariates, read_people
from bids_hrf.inference.group.covariates import Regression
from bids_hrf.inference.group.questions import Covariate, Questions, ask
from bids_hrf.notes import Note, name_some
from bids_hrf.settings import GroupSettings, ModelSettings
from bids_hrf.statsmodel.file import StatsModel, read_model
from bids_hrf.statsmodel.instructions import mentioned
from bids_hrf.statsmodel.nodes import RefusalError


def questions_of(
    cohort: Cohort, people: Path, options: Mapping[str, Any]
) -> tuple[Questions, list[Covariate], list[Note]]:
    """``options`` are named like the flags, and ``people`` is participants.tsv."""
    group, model = GroupSettings.pick(options), ModelSettings.pick(options)
    covariates, notes = read_covariates(people, group.covariates, list(cohort.subjects))
    tests: dict[str, Regression] = {}
    if options.get("model"):
        own, tests = _of_model(read_model(Path(options["model"])), cohort, people, notes)
        covariates += own
    questions = ask(
        contrasts_of(cohort, model.contrast, notes),
        covariates,
        group.session_contrast,
        cohort.owners,
        cohort.sessions,
        group.sign_flips,
        model.random_seed,
    )
    if taken := tests.keys() & set(questions.columns):
        raise UsageError(f"The name {min(taken)!r} of a contrast in --model is taken. Rename it.")
    columns = [own.tested for own in questions.covariates.values()]
    questions = replace(
        questions,
        covariates={**questions.covariates, **tests},
        varying=np.hstack(columns) if tests and columns else None,
    )
    return questions, covariates, notes


def _of_model(
    model: StatsModel, cohort: Cohort, path: Path, notes: list[Note]
) -> tuple[list[Covariate], dict[str, Regression]]:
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
    found = design.GroupDesign()
    try:
        for node in map(design.with_formula, model.group):
            wanted = [*mentioned(design.flattened(node)), *design.grouping_of(node)]
            people = read_people(path, wanted, list(cohort.subjects), notes)
            design.add_node(found, node, people)
    except RefusalError as error:
        raise InputError(f"{model.path}, with {path}: {error}") from None
    return found.covariates, found.tests
