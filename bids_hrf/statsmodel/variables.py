"""Run a node's transformations with pybids, on tables that our own readers have cleaned."""

import re
import warnings
from collections.abc import Iterable, Mapping
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd
from bids.modeling.transformations import TransformerManager
from bids.variables import (
    BIDSRunVariableCollection,
    BIDSVariableCollection,
    DenseRunVariable,
    SimpleVariable,
    SparseRunVariable,
)
from bids.variables.entities import RunInfo

from bids_hrf.arrays import Array
from bids_hrf.formats.cells import MISSING
from bids_hrf.model.events import condition_name
from bids_hrf.notes import name_some
from bids_hrf.statsmodel.instructions import (
    AFTER_CONVOLVE,
    inputs_of,
    is_pattern,
    is_wanted,
    matches,
    mentioned,
)
from bids_hrf.statsmodel.nodes import Node, RefusalError, listed

ROW = "row"  # in each variable's index: which row of its table a value came from
_NO_LEVEL = re.compile(rf".*(\.{MISSING}|\[({MISSING}|nan)\].*)")
_ENTITIES = ("run", "session", "subject", "task")


class Variables:
    """This holds a node's variables by name, and transforms them.

    ``factors`` has the column and level of each indicator. For each column that was split into
    indicators, ``cells`` has each row's level, and ``unknown`` marks the rows without one.
    """

    def __init__(
        self, node: Node, table: pd.DataFrame, series: Mapping[str, Array] | None = None
    ) -> None:
        """Take a ``table``, with a row per event or subject, and any ``series`` over scans."""
        self.node, self.convolved = node, set[str]()
        self.factors: dict[str, tuple[str, str]] = {}
        self.cells: dict[str, list[str]] = {}
        self.unknown: dict[str, Array] = {}
        self._rows, wanted = range(len(table)), mentioned(node)
        self.columns = [name for name in table if is_wanted(name, wanted)]
        index = {f"by_{name}": table[name].astype(str) for name in self.columns}
        index |= {f"by_{name}": "" for name in _ENTITIES if name not in self.columns}
        frame = pd.DataFrame({ROW: np.arange(len(table))} | index)
        if series is None:
            variables = [
                SimpleVariable(name, frame.assign(amplitude=table[name]), "participants")
                for name in (*self.columns, table.columns[0])
            ]
            self._all = BIDSVariableCollection(list({v.name: v for v in variables}.values()))
        else:
            self._all = _of_run(table, frame, self.columns, series)

    def __contains__(self, name: str) -> bool:
        return name in self._all.variables

    def __getitem__(self, name: str) -> Any:
        return self._all.variables[name]

    def named(self, entries: Iterable[str]) -> list[str]:
        """Return the variables that some entries of the file stand for."""
        groups, variables = self._all.groups, self._all.variables
        patterns = (member for entry in entries for member in groups.get(entry, [entry]))
        return list(dict.fromkeys(n for entry in patterns for n in variables if matches(n, entry)))

    def values(self, name: str) -> Array:
        """Return a variable's values."""
        return np.asarray(self[name].values).ravel()

    def is_text(self, name: str) -> bool:
        """Tell whether a variable holds names and not numbers."""
        return not pd.api.types.is_numeric_dtype(pd.Series(self.values(name)).infer_objects())

    def is_series(self, name: str) -> bool:
        """Tell whether a variable has a value for each scan."""
        return isinstance(self[name], DenseRunVariable)

    def transform(self, lenient: bool = False) -> None:
        """Run the instructions, and split columns whose levels X names.

        ``lenient`` skips the instructions that fail.
        """
        for step in self.node.instructions:
            try:
                self._apply(step)
            except RefusalError:
                if not lenient:
                    raise
        self.split_for(self.node.x)

    def split_for(self, entries: Iterable[str]) -> None:
        """Make the indicators that entries such as ``trial_type.go`` stand for without a Factor."""
        for entry in entries:
            for name in list(self._all.variables):
                asked = entry.startswith(f"{name}.") and not self.named([entry])
                if asked and name in self.columns:
                    self._apply({"Name": "Factor", "Input": [name]})

    def _apply(self, step: dict[str, Any]) -> None:
        what, kind = f"The transformation {step['Name']!r} of {self.node}", step["Name"]
        if kind == "Convolve":
            self.split_for(listed(step["Input"]))
        read = self.named(inputs_of(step))
        entries = [e for e in listed(step["Input"]) if not is_pattern(e) or self.named([e])]
        if lacking := [entry for entry in entries if not self.named([entry])]:
            raise RefusalError(
                f"{what} needs {name_some(lacking)}, and there is no such variable. There are "
                f"{name_some(self._all.variables, 12)}."
            )
        if kind not in AFTER_CONVOLVE and (late := self.convolved.intersection(read)):
            raise RefusalError(
                f"{what} changes {name_some(sorted(late))} after Convolve, but here the HRF is "
                "estimated and not applied. Move it before Convolve, or drop it."
            )
        if len({self.is_series(name) for name in read}) > 1 and kind not in AFTER_CONVOLVE:
            raise RefusalError(f"{what} mixes events with time series, so it has no onsets left.")
        if not (names := self.named(entries)):
            return
        step = deepcopy(step) | {"Input": [_literal(name) for name in names]}
        outputs = listed(step.get("Output"))
        if kind == "Convolve":
            if any(map(self.is_series, names)):
                raise RefusalError(f"{what} convolves a time series. Only events can have a curve.")
            self.convolved.update(outputs or names)
            if outputs:
                self._run({"Name": "Copy", "Input": step["Input"], "Output": outputs}, what)
            return
        if kind in ("Rename", "Copy"):
            self.convolved.update(
                o for n, o in zip(names, outputs, strict=False) if n in self.convolved
            )
            self.factors |= {
                o: self.factors[n]
                for n, o in zip(names, outputs, strict=False)
                if n in self.factors
            }
        if kind == "Factor":
            self._factor(step, names, what)
            return
        before = [self.values(name) for name in names]
        self._run(step, what)
        for name in outputs if kind in ("Product", "And") else ():
            # pandas passes over a missing value, which would then count as 1.
            unknown = np.any([pd.isna(values) for values in before], axis=0)
            self[name].values = pd.Series(np.where(unknown, np.nan, self.values(name)), name=name)
        for name in () if kind in AFTER_CONVOLVE else outputs or names:
            self.factors.pop(name, None)

    def _factor(self, step: dict[str, Any], names: list[str], what: str) -> None:
        """Make indicators. Levels are text, so 1 and 1.0 are the same; an absent one is all 0."""
        for name in names:
            original = self[name].clone()
            cells = [MISSING if pd.isna(v) else condition_name(v) for v in self.values(name)]
            self[name].values = pd.Series(cells, name=name, dtype=object)
            by_row = (
                pd.Series(cells, original.index[ROW].to_numpy()).reindex(self._rows).fillna(MISSING)
            )
            self.cells[name], self.unknown[name] = by_row.tolist(), (by_row == MISSING).to_numpy()
            asked = step | {"Input": [_literal(name)]}
            if "RefLevel" in asked:
                asked["RefLevel"] = condition_name(asked["RefLevel"])
            elif asked.get("Constraint", "none") != "none":
                asked["RefLevel"] = min(set(cells) - {MISSING} or cells)
            self._run(asked, what)
            start = f"{name}{step.get('Sep', '.')}"
            for entry in (e for e in mentioned(self.node) if e.startswith(start)):
                same = start + condition_name(entry.removeprefix(start))
                if entry not in self and not is_pattern(entry):
                    values = self.values(same) if same in self else np.zeros(len(cells))
                    self._all.variables[entry] = original.clone(
                        name=entry, values=pd.Series(values)
                    )
            if step.get("Constraint", "none") != "mean_zero":
                made = (entry for entry in self._all.variables if entry.startswith(start))
                self.factors |= {e: (name, condition_name(e.removeprefix(start))) for e in made}

    def _run(self, step: dict[str, Any], what: str) -> None:
        if by := listed(step.pop("Groupby", None)) + listed(step.pop("GroupBy", None)):
            step["Groupby"] = [f"by_{name}" for name in by]
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                warnings.filterwarnings("error", "Forcing all sparse")  # it would go by position
                TransformerManager(keep_history=False).transform(self._all, [step])
        except Exception as error:  # pybids raises whatever pandas does
            reason = "its variables have different events" if "sparse" in str(error) else error
            raise RefusalError(f"{what} fails in pybids: {reason}. Correct it.") from None
        for name in list(filter(_NO_LEVEL.fullmatch, self._all.variables)):
            del self._all.variables[name]


def _literal(name: str) -> str:
    return re.sub(r"([*?[])", r"[\1]", name)


def _of_run(
    table: pd.DataFrame, index: pd.DataFrame, columns: list[str], series: Mapping[str, Array]
) -> BIDSRunVariableCollection:
    """Collect a run's variables. pybids is told of a 1 s TR, so series keep one value per scan."""
    count = len(next(iter(series.values()), [0]))
    run = RunInfo({"run": 1}, count, 1.0, None, count)
    timed = index.assign(onset=table["onset"], duration=table["duration"])
    events = [
        SparseRunVariable(name, timed.assign(amplitude=table[name]), run, "events")
        for name in dict.fromkeys([*columns, "onset"])
    ]
    scans = [
        DenseRunVariable(name, values, run, "regressors", 1.0)
        for name, values in series.items()
        if name not in columns
    ]
    return BIDSRunVariableCollection([*events, *scans], 1.0)
