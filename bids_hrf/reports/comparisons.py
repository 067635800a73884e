"""The part of both reports that shows differences in each feature, in regions and in maps."""

import pandas as pd

from bids_hrf.inference.features import AMPLITUDE, ANY, FEATURES
from bids_hrf.reports.curves import plot_contrast_curves, plot_differences, plot_group_curves
from bids_hrf.reports.maps import Maps
from bids_hrf.reports.maps_part import cluster_table, mapped, rule_of
from bids_hrf.reports.section import Section
from bids_hrf.reports.style import unit_of

_PANELS, _ROWS, _COLUMNS = 8, 4, 3
_ORDER = {"trial_type": "Condition", "earlier": "Earlier", "later": "Later"}
_ORDER |= {"difference": "Delay (s)", "se": "± se (s)", "p_holm": "Corrected p"}


def comparisons(section: Section, maps: Maps | None) -> None:
    """Add where contrasts and covariates change a response, if any were tested."""
    start = len(section.items)
    with section.guarded("The comparisons"):
        _in_regions(section)
        if maps:
            _in_maps(maps)
    if section.items[start:]:
        section.items.insert(start, {"kind": "heading", "text": "Larger, or later?"})


def _in_maps(maps: Maps) -> None:
    rows = dict[tuple, dict]()
    layers = [x for x in maps.layers.values() if x is not maps.together and not maps.is_plain(x)]
    for layer in layers:
        counts = zip(layer.feature.adjectives, (layer.count(1), layer.count(-1)), strict=False)
        rows.setdefault(layer.key[1:], {"contrast": maps.title(layer)}).update(counts)
    for feature in FEATURES:
        caption = f"Warm is larger, and cool smaller. {rule_of(maps)}"
        if feature != AMPLITUDE:
            caption = "Purple is {}, and green {}.".format(*feature.adjectives)
            caption += f" Only clear responses have a {feature.name}."
        maps.draw(caption, mapped(maps, feature.name, False, _ROWS))
    signed = {layer.column for layer in layers if layer.feature == AMPLITUDE}
    unsigned = [layer for layer in mapped(maps, ANY.name, False) if layer.column not in signed]
    maps.draw("A difference of any kind, where it has no one sign.", unsigned[:_ROWS])
    maps.section.table(
        f"The {maps.word} that pass each test at the false discovery rate. Each covariate is "
        "adjusted for the others.",
        pd.DataFrame(rows.values()),
        {"contrast": "Comparison"}
        | {word: word.capitalize() for feature in (ANY, *FEATURES) for word in feature.adjectives},
    )
    is_group = "Participants" in maps.fit.record
    cluster_table(
        maps, [x for x in layers if x.feature == AMPLITUDE or (x.feature.signed and is_group)]
    )


def _in_regions(section: Section) -> None:
    fit, unit = section.fit, unit_of(section.fit.record["Units"])
    if (tests := section.regions("tests")) is not None:
        means = tests[(tests["covariate"] == "") & tests["contrast"].isin(fit.conditions)]
        strongest = means.sort_values("z", ascending=False).drop_duplicates("roi").head(_PANELS)
        if (groups := section.regions("roigroups")) is not None:
            shown = strongest[["roi", "contrast"]].merge(groups)
            columns = shown["group"].str.split(": ").str[0]
            for column in columns.unique()[:_COLUMNS]:
                caption = (
                    f"The curves by “{column}” of each region's main condition, with 95% bands."
                )
                section.figure(caption, plot_group_curves, shown[columns == column], unit)
        if (curves := section.regions("roicontrasts")) is not None:
            caption = "Each contrast's curve with its 95% band, in the strongest regions."
            section.figure(caption, plot_contrast_curves, strongest[["roi"]].merge(curves), unit)
        _differences(section, tests.drop(means.index))
    if (order := section.regions("ordering")) is not None and "trial_type" in order:
        section.table(
            "Regions that peak at different times.", order[order["p_holm"] < 0.05], _ORDER
        )


def _differences(section: Section, tests: pd.DataFrame) -> None:
    """Plot each ratio feature's estimates, and list the tests that pass."""
    titles = {"roi": "Region", "contrast": "Condition or contrast", "covariate": "By"}
    features = [feature for feature in FEATURES if feature.stat("z") in tests]
    for feature in features:
        titles |= dict(zip(feature.estimate_stats, (feature.title, "± se"), strict=False))
        titles[feature.stat("z")] = f"Signed z of {feature.name}"
        known = tests.dropna(subset=feature.stat("z")) if feature.ratio else tests[:0]
        for column, rows in list(known.groupby("covariate", sort=False))[: _COLUMNS + 1]:
            what = f"for “{column}”" if column else "of each contrast's positive side"
            caption = f"The {feature.name} {what}, with 95% intervals. Filled dots pass their test."
            section.figure(caption, plot_differences, rows, feature)
    passed = (tests[[feature.stat("active") for feature in features]] == 1).any(axis=1)
    caption = "Differences that pass at the false discovery rate over regions."
    section.table(caption, tests[passed], titles)
