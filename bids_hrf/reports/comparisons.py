"""What both levels show of differences in size and delay, in maps and in regions."""

import pandas as pd

from bids_hrf.reports.curves import plot_contrast_curves, plot_delays, plot_group_curves
from bids_hrf.reports.layers import ANY, DELAY, SIZE
from bids_hrf.reports.maps import Maps
from bids_hrf.reports.maps_part import cluster_table, mapped, rule_of
from bids_hrf.reports.section import Section
from bids_hrf.reports.style import unit_of

_PANELS, _ROWS, _COLUMNS = 8, 4, 3
_TESTS = {"roi": "Region", "contrast": "Condition or contrast", "covariate": "By"}
_TESTS |= {"zsigned": "Signed z of size", "delay": "Delay (s)", "delaysd": "± sd (s)"}
_TESTS |= {"zdelay": "Signed z of delay"}
_ORDER = {"trial_type": "Condition", "earlier": "Earlier", "later": "Later"}
_ORDER |= {"difference": "Delay (s)", "se": "± se (s)", "p_holm": "Corrected p"}
_WORDS = {ANY: ("Differ at all",), SIZE: ("Larger", "Smaller"), DELAY: ("Later", "Earlier")}


def comparisons(section: Section, maps: Maps | None) -> None:
    """Add where contrasts and covariates make a response larger or later, if anything is asked."""
    start = len(section.items)
    with section.guarded("The comparisons"):
        _in_regions(section)
        if maps:
            _in_maps(maps)
    if section.items[start:]:
        section.items.insert(start, {"kind": "heading", "text": "Larger, or later?"})


def _in_maps(maps: Maps) -> None:
    fit, rows = maps.fit, dict[tuple, dict]()
    layers = [
        layer
        for layer in maps.layers.values()
        if layer is not maps.together and (layer.column or layer.name not in fit.conditions)
    ]
    for layer in layers:
        row = rows.setdefault(layer.key[1:], {"contrast": maps.title(layer)})
        row |= dict(zip(_WORDS[layer.kind], (layer.count(1), layer.count(-1)), strict=False))
    sizes = mapped(maps, SIZE, False, _ROWS)
    maps.draw(f"Warm is larger, and cool smaller. {rule_of(maps)}", sizes)
    caption = "Purple is later, and green earlier. Only clear responses have a delay."
    maps.draw(caption, mapped(maps, DELAY, False, _ROWS))
    signed = {layer.column for layer in layers if layer.kind == SIZE}
    unsigned = [own for own in mapped(maps, ANY, False) if own.column not in signed]
    maps.draw("A difference of any kind, where it has no one sign.", unsigned[:_ROWS])
    maps.section.table(
        f"The {maps.word} that pass each test at the false discovery rate. Each covariate is "
        "adjusted for the others.",
        pd.DataFrame(rows.values()),
        {"contrast": "Comparison"} | {word: word for words in _WORDS.values() for word in words},
    )
    cluster_table(
        maps,
        [
            own
            for own in layers
            if own.kind == SIZE or (own.kind == DELAY and "Participants" in fit.record)
        ],
    )


def _in_regions(section: Section) -> None:
    fit, unit = section.fit, unit_of(section.fit.record["Units"])
    if (tests := section.regions("tests")) is not None:
        by = tests["covariate"]
        means = tests[(by == "") & tests["contrast"].isin(fit.conditions)]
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
        timed = tests[tests["delay"].notna()]
        for column in by[timed.index].unique()[: _COLUMNS + 1]:
            what = f"for “{column}”" if column else "of each contrast's positive side"
            caption = f"The delay {what}, with 95% intervals. Filled dots pass their test."
            section.figure(caption, plot_delays, timed[by[timed.index] == column])
        passed = (tests["activesigned"] == 1) | (tests["activedelay"] == 1)
        caption = "Differences whose size or delay passes at the false discovery rate over regions."
        section.table(caption, tests.drop(means.index)[passed.drop(means.index)], _TESTS)
    if (order := section.regions("ordering")) is not None and "trial_type" in order:
        section.table(
            "Regions that peak at different times.", order[order["p_holm"] < 0.05], _ORDER
        )
