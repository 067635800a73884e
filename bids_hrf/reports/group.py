"""The section of one task at the group level."""

from pathlib import Path

from bids_hrf.derivatives import names
from bids_hrf.derivatives.fits import StoredFit
from bids_hrf.notes import name_some
from bids_hrf.preprocess.template import template_file
from bids_hrf.reports.comparisons import map_comparisons, region_comparisons
from bids_hrf.reports.curves import plot_region_curves, plot_subject_curves
from bids_hrf.reports.maps_part import MapsPart
from bids_hrf.reports.methods_text import methods_text
from bids_hrf.reports.participant import SHOWN_REGIONS
from bids_hrf.reports.section import Section
from bids_hrf.reports.style import unit_of

_SHAPES = {"participant_id": "Subject", "trial_type": "Condition", "height": "Height"}
_SHAPES |= {"ttp": "Time to peak (s)", "fwhm": "Width (s)", "distance": "Distance"}


def group_section(fit: StoredFit, anatomy: Path | None, budget: int) -> Section:
    """Return the section; with no ``budget`` of bytes for its viewer, only the findings."""
    section, count = Section(fit), len(fit.record["Participants"])
    section.findings.append(
        f"{count} subject{'s' * (count > 1)}; method {fit.record['Settings']['method']}."
    )
    if lost := fit.record.get("NotInMaps"):
        section.findings.append(
            f"The subjects {name_some(lost, 20)} could not be aligned, and are not in the maps."
        )
    maps = None
    if fit.path(names.MASK):
        with section.guarded("The maps"):
            maps = MapsPart(section, anatomy or _template(fit))
            maps.overview({})
    section.methods = methods_text(fit.record | {"Tested": bool(maps and maps.tested)})
    if not budget:
        return section
    with section.guarded("The maps"):
        if maps:
            maps.activation()
            maps.covariates()
            map_comparisons(maps)
    with section.guarded("The curves"):
        _curves(section, "the group's" if maps else "each subject's own")
    with section.guarded("The comparisons"):
        region_comparisons(section)
    if maps:
        maps.viewer(fit.table("roimeans"), budget)
        if (counts := fit.map("count")) is not None and counts.min() < count:
            section.heading("Coverage")
            maps.draw("The number of subjects with data.", counts, "Subjects", limits=(1, count))
    with section.guarded("The subjects"):
        _subjects(section)
    return section


def _template(fit: StoredFit) -> Path | None:
    return template_file() if fit.entities.get("space", "").startswith("MNI152") else None


def _curves(section: Section, whose: str) -> None:
    fit, unit = section.fit, unit_of(section.fit.record["Units"])
    curves, shapes = fit.table("subjects"), fit.table("subjectshapes")
    if curves is None or shapes is None:
        return
    section.heading("Response curves")
    largest = shapes.groupby("trial_type")["height"].mean().abs().nlargest(SHOWN_REGIONS).index
    odd = list(
        shapes[shapes["outlier"] == 1][["participant_id", "trial_type"]].itertuples(False, None)
    )
    caption = (
        f"Each subject's mean curve in {whose} strongest voxels for the condition. The voxels were "
        "chosen from these data, which inflates the heights, even where nothing responds."
    )
    caption += f" The {SHOWN_REGIONS} largest conditions are drawn." * (
        len(fit.conditions) > SHOWN_REGIONS
    )
    section.figure(
        caption, plot_subject_curves, curves[curves["trial_type"].isin(largest)], unit, odd
    )
    if (means := fit.table("roimeans")) is not None:
        regions = means["effect"].abs().groupby(means["roi"]).max().nlargest(SHOWN_REGIONS).index
        caption = "The mean curves of the regions given, ± 1.96 standard errors over subjects."
        section.figure(caption, plot_region_curves, means[means["roi"].isin(regions)], unit)


def _subjects(section: Section) -> None:
    if (shapes := section.fit.table("subjectshapes")) is None:
        return
    section.heading("Outlying subjects")
    odd = shapes[shapes["outlier"] == 1]
    if len(odd):
        section.findings.append(
            f"Outlying subjects: {name_some(odd['participant_id'].unique())}. They were kept."
        )
    elif shapes["distance"].notna().any():
        section.text("No subject's curve stands out.")
    else:
        section.text("There are too few subjects to tell which is unusual.")
    section.table(
        "Each subject's response. Distance is from the median curve, in units of the median such "
        "distance; above 3.5 is outlying.",
        shapes.sort_values("distance", ascending=False, kind="stable"),
        _SHAPES,
    )
