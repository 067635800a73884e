"""The group level's one stage."""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from nipype.interfaces.base import traits

from bids_hrf.derivatives import names
from bids_hrf.derivatives.maps import MapWriter
from bids_hrf.derivatives.meshes import write_mesh
from bids_hrf.errors import UsageError
from bids_hrf.formats.tables import write_table
from bids_hrf.group.cohort import Cohort, cohort_named
from bids_hrf.group.maps import GroupMaps
from bids_hrf.group.notes import cohort_notes
from bids_hrf.group.places import own_strongest_curves
from bids_hrf.group.questions import questions_of
from bids_hrf.group.regions import peak_tables, region_tables
from bids_hrf.group.scratch import Scratch
from bids_hrf.group.screening import screening_table
from bids_hrf.group.space import CommonSpace, TemplateSpace, geometry_of
from bids_hrf.group.tables import group_tables
from bids_hrf.inference.group.questions import check_sessions
from bids_hrf.interfaces.base import (
    InputFile,
    InputFolder,
    Stage,
    StageInputs,
    StageOutputs,
    products,
    with_settings,
)
from bids_hrf.model.contrasts import parse_contrasts
from bids_hrf.settings import GroupSettings, ModelSettings, Selection

OF_MODEL = ("contrast", "fdr_level", "random_seed")
_UNUSED = [*(ModelSettings.options().keys() - set(OF_MODEL)), "fit_level", "skip_bids_validation"]
_UNUSED.append("preprocess")


@with_settings(Selection, GroupSettings, ModelSettings, less=_UNUSED)
class _Inputs(StageInputs):
    output_dir = InputFolder(mandatory=True, desc="holds the participants' results")
    prefix = traits.Str(desc="which task and space, such as task-a_space-b, if there are several")
    mask_file = InputFile(desc="restricts the maps and their corrections")
    participants_file = InputFile(desc="participants.tsv, for the covariates")
    model_file = InputFile(desc="BIDS Stats Models file, whose dataset nodes give the design")


class CombineSubjects(Stage):
    """Combine the participants' results of one task: mean curves, tests and tables."""

    input_spec = _Inputs
    output_spec = StageOutputs
    _always_run = True

    def produce(self) -> dict[str, Any]:
        settings, model = GroupSettings.pick(self.given), ModelSettings.pick(self.given)
        cohort = cohort_named(
            Path(self.inputs.output_dir),
            Selection.pick(self.given),
            self.given.get("prefix"),
            settings,
        )
        if "prefix" not in self.given:  # of several tasks, only some may have what is asked
            parse_contrasts(model.contrast, cohort.conditions)
            check_sessions(settings.session_contrast, cohort.sessions)
        if settings.covariates and "participants_file" not in self.given:
            raise UsageError("--covariates needs a participants.tsv in BIDS_DIR. Add that file.")
        people = Path(self.given.get("participants_file", "participants.tsv"))
        asked = self.given | {"model": self.given.get("model_file")}
        questions, covariates, notes = questions_of(cohort, people, asked)
        contrasts = dict(questions.contrasts)
        known = {name: label for fit in cohort.fits for name, label in fit.record["Labels"].items()}
        columns = list(dict.fromkeys([*settings.covariates, *questions.columns]))
        labels, covariate_labels = names.group_labels(
            cohort.prefix, [*cohort.conditions, *contrasts], known, columns
        )
        about = {name: _about(cohort, name) for name in cohort.conditions}
        about |= {name: _about_contrast(about, weights) for name, weights in contrasts.items()}
        files: list[Path] = []
        pool = cohort.pool()
        notes += cohort.space_notes(settings.assume_aligned)
        tables, coverage = region_tables(cohort, questions, model.fdr_level), None
        if cohort.why_no_maps(settings.assume_aligned):
            curves = own_strongest_curves(cohort, pool)
        else:
            space = (TemplateSpace if cohort.moved else CommonSpace)(
                cohort, self.given.get("mask_file")
            )
            writer = partial(MapWriter, space.layout, self.folder, labels)
            with TemporaryDirectory(dir=self.folder) as folder:
                scratch, places = Scratch(Path(folder)), geometry_of(cohort, space.layout)
                maps = GroupMaps(cohort, space, places, pool, scratch, self.inputs.num_threads)
                maps.combine(questions)
                files = maps.write(writer, about, covariate_labels, model.fdr_level)
                curves, coverage = maps.strongest_curves(), maps.coverage()
                if not tables:
                    peaks, rows = maps.peak_regions(model.fdr_level)
                    titles = [places.name(peak) for peak in peaks]
                    tables = peak_tables(pool, rows, titles, questions, model.fdr_level)
            tables |= maps.cluster_tables()
            files += [write_mesh(places.mesh, self.folder)] if places.mesh else []
            notes += space.notes + maps.notes
        tables |= group_tables(cohort, curves, covariates)
        tables["screening"] = screening_table(cohort, coverage, tables.get("subjectshapes"))
        files += [
            write_table(table, self.folder / names.table(desc)) for desc, table in tables.items()
        ]
        first = cohort.fits[0].record
        return products(
            files,
            notes + cohort_notes(cohort, pool, questions),
            Conditions=list(cohort.conditions),
            Labels=labels,
            Covariates=covariate_labels,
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
            MotionCorrected=any(fit.record.get("MotionCorrected") for fit in cohort.fits),
            Moved=cohort.moved,
            NotInMaps=cohort.not_in_maps,
        )


def _about(cohort: Cohort, name: str) -> dict[str, Any]:
    fits = [fit for fit in cohort.fits if name in fit.conditions]
    paths = (fit.path(names.curve(fit.label(name), "effect")) for fit in fits)
    return {
        "Units": fits[0].record["Units"],
        "UnitDuration": float(np.median(cohort.unit_durations(name))),
        "Method": fits[0].record["Settings"]["method"],
        "Sources": [f"bids::{p.relative_to(fits[0].output_dir).as_posix()}" for p in paths if p],
    }


def _about_contrast(about: dict[str, dict], weights: dict[str, float]) -> dict[str, Any]:
    own = [about[name] for name in weights]
    sources = [source for each in own for source in each["Sources"]]
    return {
        "Units": own[0]["Units"],
        "Weights": weights,
        "Method": own[0]["Method"],
        "Sources": sources,
    }
