"""The sentences of the first screen: what responds, where, with which sign, and what differs."""

import pandas as pd

from bids_hrf.derivatives.fits import StoredFit
from bids_hrf.inference.group.questions import read_session_contrast
from bids_hrf.methods import METHODS
from bids_hrf.model.diagnostics import LITTLE_LATENCY
from bids_hrf.notes import name_some
from bids_hrf.reports.layers import ANY, DELAY, LATENCY, SIZE, Layer
from bids_hrf.reports.maps import Maps
from bids_hrf.reports.maps_part import FEWEST_MAPPED, mapped

_CONDITIONS, _COMPARISONS, _PLACES = 3, 5, 2
_FEW_TESTS = 4
_VAGUE = 1.5  # seconds of a latency's sd


def responses_found(maps: Maps) -> list[str]:
    """Say how much responds, and where the strongest conditions raise or lower the signal."""
    if not maps.together:
        return []
    fit, active = maps.fit, int(maps.together.passed.sum())
    settings, group = fit.record["Settings"], "Participants" in fit.record
    rule = f"false discovery rate {settings['fdr_level']:g}"
    if METHODS[settings["method"]].decides and not group:
        rule = f"the decision of {settings['method']}"
    first = f"{active:,} of {maps.count:,} {maps.word} respond to the task ({rule})."
    if not active:
        first = (
            f"None of the {maps.count:,} {maps.word} responds to the task as a whole ({rule}). "
            "Curves where nothing responds are noise: do not read their shape."
        )
    shown = mapped(maps, SIZE, plain=True, most=_CONDITIONS) if active or group else []
    found = [first, *(_condition(maps, layer) for layer in shown)]
    others = len(mapped(maps, SIZE, plain=True, most=maps.count)) - len(shown)
    return found + [f"Further conditions with a response: {others}."] * (active > 0 < others)


def _condition(maps: Maps, layer: Layer) -> str:
    both = (("raises", _where(maps, layer, 1)), ("lowers", _where(maps, layer, -1)))
    parts = [f"{verb} the signal {where}" for verb, where in both if where]
    parts = parts or [f"has a response in {maps.drawn(layer).sum():,} scattered {maps.word}"]
    return f"“{layer.name}” {', and '.join(parts)}.{_when(maps, layer.name)}"


def _when(maps: Maps, name: str) -> str:
    """Give the median time to peak, unless the design cannot measure it."""
    latency, rated = maps.layers[LATENCY, name, None], maps.fit.table("efficiency")
    peak = pd.Series(latency.values[latency.passed]).median()
    if rated is not None and "latency" in rated:
        vague = rated.set_index("trial_type")["latency"][name] < LITTLE_LATENCY
    else:
        vague = not pd.Series(maps.fit.stat("ttpsd", name)[latency.passed]).median() < _VAGUE
    return "" if vague or pd.isna(peak) else f" Its median peak is at {peak:.1f}\u00a0s."


def _where(maps: Maps, layer: Layer, sign: int) -> str:
    """Name a map's largest clusters of one sign; without clusters, count its places."""
    if (clusters := maps.clusters_of(layer)) is None or (
        layer.kind == DELAY and "pfwe" not in clusters
    ):
        count = int((maps.without_specks(layer.passed) & (sign * layer.values > 0)).sum())
        return f"in {count:,} {maps.word}" * (count >= FEWEST_MAPPED)
    own = clusters[(sign * clusters["peak"] > 0) & (clusters["voxels"] >= FEWEST_MAPPED)]
    places = list(own.sort_values("voxels", ascending=False, kind="stable")["place"])
    more = f" and {len(places) - _PLACES} more" * (len(places) > _PLACES)
    return f"at {(', ' if more else ' and ').join(places[:_PLACES])}{more}" if places else ""


def _sides(fit: StoredFit, column: str) -> str:
    """Say what a covariate's positive effect compares."""
    settings = fit.record["Settings"]
    for name, later, earlier in map(read_session_contrast, settings.get("session_contrast", ())):
        if name == column:
            return f"in the session “{later}” than in “{earlier}”"
    if column not in settings.get("covariates", ()):
        return f"for “{column}”"
    levels = [key for key in fit.record["Covariates"] if key.startswith(f"{column}: ")]
    if len(levels) != 2:
        return f"with rising “{column}”"
    first, second = (level.removeprefix(f"{column}: ") for level in levels)
    return f"in {column} “{second}” than in “{first}”"


def comparisons_found(fit: StoredFit, maps: Maps | None, tests: pd.DataFrame | None) -> list[str]:
    """Say what is larger or later, from the regions' ``tests`` and from the maps."""
    found, silent, n_tests = list[str](), [], 0
    for column in (*fit.record.get("Covariates", ()), None):
        keys = [(n, column) for n in fit.record["Labels"] if column or n not in fit.conditions]
        own = [(kind, *key) for kind in (DELAY, SIZE) for key in keys]
        asked = [(key, _rows(tests, *key), maps.layers.get(key) if maps else None) for key in own]
        asked = [(key, rows, layer) for key, rows, layer in asked if len(rows) or layer]
        said = [
            _sentence(fit, key, sign, evidence)
            for key, rows, layer in asked
            for sign in (1, -1)
            if (evidence := _evidence(maps, layer, rows, key[0], sign))
        ]
        found, n_tests = found + said, n_tests + len(asked)
        silent += [column] * bool(column and asked and not said)
    if len(found) > _COMPARISONS:
        found[_COMPARISONS:] = ["More differences are under “Larger, or later?”."]
    if found and n_tests > _FEW_TESTS:
        found.append(f"Those are out of {n_tests} comparisons, each corrected on its own.")
    if silent:
        found.append(f"No difference in size or delay is found for {name_some(silent)}.")
    return found + (_unsigned(maps) if maps else [])


def _unsigned(maps: Maps) -> list[str]:
    """Say where three or more groups differ, which has no sign."""
    signed = {layer.column for layer in maps.of_kind(SIZE)}
    return [
        f"Responses differ by “{layer.column}” in {layer.passed.sum():,} {maps.word}."
        for layer in mapped(maps, ANY, plain=False)
        if layer.name == maps.fit.omnibus and layer.column not in signed
    ]


def _rows(tests: pd.DataFrame | None, kind: str, name: str, column: str | None) -> pd.DataFrame:
    """Return the regions where a test could be made, as ``z``, ``passed`` and ``delay``."""
    if tests is None:
        return pd.DataFrame()
    own = tests[(tests["contrast"] == name) & (tests["covariate"] == (column or ""))]
    ending = "delay" if kind == DELAY else "signed"
    found = {"z": own[f"z{ending}"], "passed": own[f"active{ending}"] == 1, "delay": own["delay"]}
    return pd.DataFrame(found).dropna(subset="z")


def _evidence(
    maps: Maps | None, layer: Layer | None, rows: pd.DataFrame, kind: str, sign: int
) -> str:
    count = int((rows["passed"] & (sign * rows["z"] > 0)).sum()) if len(rows) else 0
    where = _where(maps, layer, sign) if maps and layer else ""
    if not count or (where and kind == SIZE):
        return where
    median = f" (median of all {len(rows)}: {rows['delay'].median():+.2g} s)" * (kind == DELAY)
    return f"in {count} of the {len(rows)} regions tested{median}"


def _sentence(fit: StoredFit, key: tuple[str, str, str | None], sign: int, evidence: str) -> str:
    kind, name, column = key
    later, larger = ("later", "larger") if sign > 0 else ("earlier", "smaller")
    if not column:
        if kind == SIZE:
            return f"“{name}” is {'above' if sign > 0 else 'below'} zero {evidence}."
        return f"The positive side of “{name}” peaks {later} than the other {evidence}."
    claim = f"“{name}” is {larger}"
    if kind == DELAY:
        plain = name in fit.conditions
        claim = f"“{name}” peaks {later}" if plain else f"The delay of “{name}” is {larger}"
    return f"{claim} {_sides(fit, column)}, {evidence}."
