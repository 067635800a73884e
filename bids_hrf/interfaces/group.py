"""The group level's one stage."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import Directory, File, traits

from bids_hrf.errors import UsageError
from bids_hrf.group.cohort import Cohort, cohort_named
from bids_hrf.group.covariates import read_covariates
from bids_hrf.group.maps import GroupMaps
from bids_hrf.group.tables import group_tables, own_strongest_curves
from bids_hrf.inference.group import MIN_SUBJECTS
from bids_hrf.interfaces.base import Stage, StageInputs, StageOutputs, products, with_settings
from bids_hrf.io import names
from bids_hrf.io.maps import MapWriter
from bids_hrf.io.tables import write_table
from bids_hrf.model.contrasts import find_contrast
from bids_hrf.notes import Note, name_some
from bids_hrf.settings import GroupSettings, ModelSettings, Selection

FEW_MODES = 4
OF_MODEL = ("contrast", "fdr_level", "random_seed")
_UNUSED = [*(ModelSettings.options().keys() - set(OF_MODEL)), "fit_level", "skip_bids_validation"]


@with_settings(Selection, GroupSettings, ModelSettings, less=_UNUSED)
class _Inputs(StageInputs):
    output_dir = Directory(
        resolve=True, exists=True, mandatory=True, desc="holds the participants' results"
    )
    prefix = traits.Str(desc="which task and space, such as task-a_space-b, if there are several")
    mask_file = File(exists=True, resolve=True, desc="restricts the maps and their corrections")
    participants_file = File(exists=True, resolve=True, desc="participants.tsv, for the covariates")


class CombineSubjects(Stage):
    """Combine the participants' results of one task: mean curves, tests and tables."""

    input_spec = _Inputs
    output_spec = StageOutputs
    _always_run = True

    def produce(self) -> dict[str, Any]:
        settings, model = GroupSettings.pick(self.given), ModelSettings.pick(self.given)
        cohort = cohort_named(
            Path(self.inputs.output_dir), Selection.pick(self.given), self.given.get("prefix")
        )
        if settings.covariates and "participants_file" not in self.given:
            raise UsageError("--covariates needs a participants.tsv in BIDS_DIR. Add that file.")
        people = Path(self.given.get("participants_file", ""))
        covariates, notes = read_covariates(people, settings.covariates, list(cohort.subjects))
        asked = model.contrast or dict.fromkeys(
            t for fit in cohort.fits for t in fit.record["Settings"]["contrast"]
        )
        contrasts = list(
            {c.name: c for text in asked if (c := find_contrast(text, cohort.conditions))}.values()
        )
        known = {name: label for fit in cohort.fits for name, label in fit.record["Labels"].items()}
        wanted = [*cohort.conditions, *(contrast.name for contrast in contrasts)]
        labels = {
            n: label for n, label in names.assign_labels(wanted, known).items() if n in wanted
        }
        about = {name: _about(cohort, name) for name in cohort.conditions}
        files: list[Path] = []
        if reason := cohort.why_no_maps(settings.assume_aligned):
            curves = own_strongest_curves(cohort)
            notes.append(Note(reason))
        else:
            maps = GroupMaps(cohort, settings, model, self.given.get("mask_file"))
            writer = MapWriter(maps.layout, self.folder, labels)
            files, curves = maps.write(
                writer, contrasts, covariates, about, self.inputs.num_threads
            )
            notes += maps.notes
        tables = group_tables(cohort, curves, covariates)
        files += [
            write_table(table, self.folder / names.table(desc)) for desc, table in tables.items()
        ]
        first = cohort.fits[0].record
        return products(
            files,
            notes + _cohort_notes(cohort),
            Conditions=list(cohort.conditions),
            Labels=labels,
            Covariates=names.assign_labels(settings.covariates),
            Lags=first["Lags"],
            Units=first["Units"],
            UnitDurations=[about[name]["UnitDuration"] for name in cohort.conditions],
            Settings=first["Settings"]
            | settings.values()
            | {key: model.values()[key] for key in OF_MODEL},
            Participants={
                s: [fit.record["Fingerprint"] for fit in fits]
                for s, fits in cohort.subjects.items()
            },
            Problems=cohort.refused,
        )


def _about(cohort: Cohort, name: str) -> dict[str, Any]:
    fits = [fit for fit in cohort.fits if name in fit.conditions]
    durations = [fit.record["UnitDurations"][fit.conditions.index(name)] for fit in fits]
    paths = (fit.path(names.curve(fit.label(name), "effect")) for fit in fits)
    return {
        "Units": fits[0].record["Units"],
        "UnitDuration": float(np.median(durations)),
        "Method": fits[0].record["Settings"]["method"],
        "Sources": [f"bids::{p.relative_to(fits[0].output_dir).as_posix()}" for p in paths if p],
    }


def _cohort_notes(cohort: Cohort) -> list[Note]:
    notes = [Note(text) for text in cohort.refused]
    if len(cohort.subjects) < MIN_SUBJECTS:
        notes.append(
            Note(
                f"With {len(cohort.subjects)} of the {MIN_SUBJECTS} subjects that a test needs, "
                "the results are descriptive only: there are no z maps."
            )
        )
    for name in cohort.conditions:
        units = [
            f.record["UnitDurations"][f.conditions.index(name)]
            for f in cohort.fits
            if name in f.conditions
        ]
        if max(units) == 1 and min(units) < 2 / 3:
            text = (
                f"{name!r} is in units of a second of stimulus in some subjects and of a brief "
                "event in others, because its durations differ. Their heights do not compare; "
                "--ignore-durations at the participant level gives all the same unit."
            )
            notes.append(Note(text))
        if lacking := [
            s for s, fits in cohort.subjects.items() if all(name not in f.conditions for f in fits)
        ]:
            notes.append(
                Note(
                    f"{name!r} is absent in the subjects {name_some(lacking)}; the others are used."
                )
            )
    if any(
        modes[FEW_MODES] is None
        for fit in cohort.fits
        for modes in fit.record["SummaryVariance"][:1]
    ):
        text = (
            f"Some fits determine at most {FEW_MODES} shape coefficients a condition. If all "
            "subjects had the same order of events, a little of a strong response can pass for "
            "another condition's in every subject; read weak effects beside strong ones with "
            "care."
        )
        notes.append(Note(text))
    timed = [
        fit.prefix for fit in cohort.fits if any(n.text.startswith("Timing:") for n in fit.notes)
    ]
    return notes + (
        [Note(f"{name_some(timed)} have a timing warning; see their reports.")] if timed else []
    )
