"""Turn a model file's dataset nodes into the covariates and tests that ``build_design`` takes."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
import pandas as pd
from scipy import linalg

from bids_hrf.arrays import Array, orthonormal_basis
from bids_hrf.inference.second_level.design import categorical, indicators
from bids_hrf.inference.second_level.regression import Regression
from bids_hrf.model.events import sorted_conditions
from bids_hrf.notes import name_some
from bids_hrf.statsmodel.instructions import matches
from bids_hrf.statsmodel.nodes import INTERCEPT, Node, NodeContrast, RefusalError
from bids_hrf.statsmodel.variables import ROW, Variables

_CODED = re.compile(r"(?:C\((?P<wrapped>[^()]+)\)|(?P<bare>[^:\[]+))\[(?:T\.)?(?P<level>[^\]]+)\]")


@dataclass
class GroupDesign:
    """``covariates`` are what ``--covariates`` would give, and ``tests`` the file's contrasts."""

    covariates: dict[str, pd.Series] = field(default_factory=dict)
    tests: dict[str, Regression] = field(default_factory=dict)


def grouping_of(node: Node) -> list[str]:
    """Return the columns by which a node splits the subjects."""
    return [key for key in node.group_by if key not in ("contrast", "task")]


def with_formula(node: Node) -> Node:
    """Return a node whose X has the terms of its Formula: sums of names, ``C(name)`` and ``a:b``.

    A library would evaluate the formula as Python, and a model file must not be able to run code.
    """
    if (formula := node.model.get("Formula")) is None:
        return node
    text = re.sub(r"-\s*1\s*(?=\+|$)", "+0", str(formula).strip().removeprefix("~"))
    terms = [re.sub(r"\s*:\s*", ":", term.strip()) for term in text.split("+") if term.strip()]
    if not terms or not all(re.fullmatch(r"(C\([\w.]+\)|[\w.]+)(:[\w.]+)*", t) for t in terms):
        raise RefusalError(
            f"The Formula of {node} may only add names, C(name) and products a:b. Build other "
            "terms with Transformations."
        )
    wrapped = [term[2:-1] for term in terms if re.fullmatch(r"C\(.*\)", term)]
    steps = [{"Name": "Factor", "Input": [name]} for name in wrapped]
    x = [INTERCEPT] * ("0" not in terms)
    x += [re.sub(r"C\((.*)\)", r"\1", term) for term in terms if term not in ("0", INTERCEPT)]
    return replace(node, x=tuple(x), instructions=(*node.instructions, *steps))


def flattened(node: Node) -> Node:
    """Return a node whose X has each factor of its products by itself."""
    return replace(node, x=tuple(part for entry in node.x for part in entry.split(":")))


def add_node(design: GroupDesign, node: Node, people: pd.DataFrame) -> None:
    """Add a node's tests. ``people`` has a row for each subject, with numbers or names."""
    keys = grouping_of(node)
    if lacking := [key for key in keys if key not in people]:
        raise RefusalError(f"GroupBy of {node} has {name_some(lacking)}, which is no column.")
    parts = people.groupby(keys).indices if keys else {(): np.arange(len(people))}
    for levels, rows in parts.items():
        variables = Variables(flattened(node), people.iloc[rows].reset_index(drop=True))
        variables.transform()
        columns = pd.DataFrame(_columns(node, variables, len(rows)), rows).reindex(people.index)
        plain = None if keys else _covariates(columns, variables)
        if plain and not design.covariates:
            design.covariates = plain
        given = [
            n
            for n, c in design.covariates.items()
            if plain is design.covariates and c.dtype == float
        ]
        for contrast in _contrasts(node, list(columns)):
            alone = contrast.weights.tolist() == [[1]]
            is_mean = list(columns) == [INTERCEPT] and not keys
            if alone and (is_mean or contrast.variables[0] == contrast.name in given):
                continue
            where = " ".join(f"{v:g}" if isinstance(v, float) else v for v in np.ravel(levels))
            name = f"{contrast.name} {where}".strip()
            if name in design.tests or name in design.covariates:
                name = f"{node.name} {name}"
            design.tests[name] = _regression(contrast, columns, variables, node)


def _columns(node: Node, variables: Variables, count: int) -> dict[str, Array]:
    """Return X (a value for each subject, by name). A column of names becomes its levels."""

    def values(name: str) -> Array:
        series = pd.Series(variables.values(name), variables[name].index[ROW].to_numpy())
        column = series.reindex(range(count)).to_numpy(float)
        if name not in variables.factors:
            return column
        return np.where(variables.unknown[variables.factors[name][0]], np.nan, column)

    def expanded(entry: str) -> list[str]:
        if entry in variables and variables.is_text(entry):
            variables.split_for([f"{entry}.*"])
        names = variables.named([entry])
        levels = sorted_conditions(n for n, of in variables.factors.items() if of[0] == entry)
        if not (names or levels):
            raise RefusalError(f"X of {node} has {entry!r}, and there is no such variable.")
        if text := [name for name in names if variables.is_text(name)]:
            raise RefusalError(f"{name_some(text)} in X of {node} needs a Factor. Add one.")
        spanned = not names and (INTERCEPT in node.x or bool(split))
        split.extend([] if names else [entry])
        return names or list(levels[spanned:])

    matrix, split = dict[str, Array](), list[str]()
    for entry in node.x:
        if entry == INTERCEPT:
            matrix[entry] = np.ones(count)
            continue
        for parts in product(*map(expanded, entry.split(":"))):
            matrix[":".join(parts)] = np.prod([values(part) for part in parts], axis=0)
    return matrix


def _covariates(columns: pd.DataFrame, variables: Variables) -> dict[str, pd.Series] | None:
    """Return plain covariates that span X together with the intercept, if there are such."""
    plain: dict[str, pd.Series] = {}
    for name in columns.columns.drop(INTERCEPT, errors="ignore"):
        if name in variables.factors:
            column = variables.factors[name][0]
            cells = np.where(variables.unknown[column], "", variables.cells[column])
            plain[column] = categorical(cells.tolist())
        else:
            plain[name] = columns[name]
    regressors, complete = list(map(indicators, plain.values())), columns.notna().all(axis=1)
    coded = np.hstack([np.ones((len(columns), 1)), *regressors])[complete]
    x = columns.to_numpy()[complete]
    ranks = {orthonormal_basis(matrix).shape[1] for matrix in (coded, x, np.hstack([coded, x]))}
    return plain if ranks == {coded.shape[1]} and all(r.size for r in regressors) else None


def _contrasts(node: Node, columns: list[str]) -> Iterator[NodeContrast]:
    for entry in node.dummies:
        if not (names := [name for name in columns if matches(name, _plain(entry))]):
            raise RefusalError(f"DummyContrasts of {node} has {entry!r}, which X lacks.")
        for name in names:
            title = "intercept" if name == INTERCEPT else name
            yield NodeContrast(title, (name,), np.ones((1, 1)))
    for given in node.contrasts:
        yield replace(given, variables=tuple(map(_plain, given.variables)))


def _plain(name: str) -> str:
    """Spell a formula's level as Factor does.

    >>> _plain("C(group)[T.old]"), _plain("group[old]")
    ('group.old', 'group.old')
    """
    return _CODED.sub(lambda found: f"{found['wrapped'] or found['bare']}.{found['level']}", name)


def _regression(
    contrast: NodeContrast, columns: pd.DataFrame, variables: Variables, node: Node
) -> Regression:
    """Split X into the columns that a contrast tests and the nuisance.

    For weights C, X β = (X C⁺)(C β) + (X N) γ, where N spans the null space of C.
    """
    what = f"The contrast {contrast.name!r} of {node}"
    # A difference between groups may name the one that X leaves to its intercept.
    kinds = {variables.factors.get(name, [name])[0] for name in contrast.variables}
    between = len(kinds) == 1 and kinds <= set(node.x) and not contrast.weights.sum(axis=1).any()
    given = [*columns, *(variables.factors if between else ())]
    if lacking := [name for name in contrast.variables if name not in given]:
        raise RefusalError(
            f"{what} has {name_some(lacking)}. Its X has only {name_some(columns, 12)}."
        )
    weights = pd.DataFrame(contrast.weights, columns=list(contrast.variables))
    x, known = columns.to_numpy(), columns.notna().all(axis=1).to_numpy()
    scale = np.linalg.norm(x[known], axis=0)
    scale[scale == 0] = 1
    x, rows = x / scale, weights.reindex(columns=columns.columns, fill_value=0).to_numpy() / scale
    seen = linalg.orth(x[known].T, 1e-10) if known.any() else np.empty((len(scale), 0))
    if np.abs(rows - rows @ seen @ seen.T).max() > 1e-7 * np.abs(rows).max():
        raise RefusalError(
            f"{what} cannot be estimated from these subjects: X is collinear, or one of its groups "
            "is empty. Change the contrast or X."
        )
    rows = linalg.orth(rows.T).T if len(rows) > 1 else rows
    tested = x @ np.linalg.pinv(rows)
    parts = (part for name in contrast.variables for part in name.split(":"))
    of = {variables.factors[part][0] for part in parts if part in variables.factors}
    alike = [
        n for n in columns if n in contrast.variables or variables.factors.get(n, [0])[0] in of
    ]
    return Regression(tested, x @ linalg.null_space(rows), columns[alike].to_numpy())
