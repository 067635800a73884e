"""Collect one fit's part of a page: its findings, then items that may each fail without harm."""

import logging
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, repeat
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bids_hrf.derivatives.fits import StoredFit
from bids_hrf.reports.style import data_uri

MAX_ROWS = 130
_OPEN_ROWS = 14

LOGGER = logging.getLogger("bids_hrf")


@dataclass
class Section:
    """A section reports one fit. ``items`` are its headings, figures, tables and text, in order."""

    fit: StoredFit
    threads: int = 1
    about: str = ""
    findings: list[str] = field(default_factory=list)
    checks: list[tuple[bool, str]] = field(default_factory=list)
    glance: dict[str, Any] | None = None
    items: list[dict[str, Any]] = field(default_factory=list)
    methods: tuple[str, list[str]] = ("", [])
    _tables: dict[str, pd.DataFrame | None] = field(default_factory=dict)

    @contextmanager
    def guarded(self, what: str) -> Iterator[None]:
        """Say that a part failed, and go on: the results do not depend on their pictures."""
        try:
            yield
        except Exception as error:
            text = (
                f"{what} could not be drawn ({type(error).__name__}: {error}). The results are "
                "not affected."
            )
            LOGGER.warning("%s: %s", self.fit.prefix, text)
            self.items.append({"kind": "failure", "text": text})

    @cached_property
    def _titles(self) -> dict[str, str]:
        table = self.fit.table("regions")
        if table is None or "place" not in table or not self.fit.record.get("RegionsFromSameData"):
            return {}
        return {name: f"{name}: {peak}" for name, peak in table[["name", "place"]].to_numpy()}

    def regions(self, desc: str) -> pd.DataFrame | None:
        """Return a table of regions or group peaks. Automatic regions' names get their location."""
        if desc not in self._tables:
            self._tables[desc] = self._read_regions(desc)
        return self._tables[desc]

    def _read_regions(self, desc: str) -> pd.DataFrame | None:
        table = self.fit.table(desc)
        table = self.fit.table(f"peak{desc.removeprefix('roi')}") if table is None else table
        if table is not None and desc == "tests":
            table["covariate"] = texts(table.get("covariate", [None] * len(table)))
        if table is None or not self._titles:
            return table
        return table.replace(dict.fromkeys({"roi", "earlier", "later"} & set(table), self._titles))

    def size(self) -> int:
        """Return about how many bytes the section takes in the page."""
        return len(repr([self.items, self.glance]))

    def heading(self, text: str) -> None:
        """Add a heading."""
        self.items.append({"kind": "heading", "text": text})

    def text(self, text: str) -> None:
        """Add a paragraph."""
        self.items.append({"kind": "text", "text": text})

    def figure(self, caption: str, draw: Callable[..., Figure], *args: Any, **options: Any) -> None:
        """Add what ``draw`` returns."""
        with self.guarded("A figure"):
            self.items.append(
                {"kind": "figure", "text": caption, "image": data_uri(draw(*args, **options))}
            )

    def table(self, caption: str, table: pd.DataFrame | None, columns: dict[str, str]) -> None:
        """Add those of the ``columns`` (name: title) that the table has."""
        if table is not None and len(table):
            self.items.append(table_item(caption, table, columns))


def texts(column: Iterable[object]) -> list[str]:
    """Return a column of names, with an empty string for each that is missing."""
    return [cell if isinstance(cell, str) else "" for cell in column]


def table_item(
    caption: str,
    table: pd.DataFrame,
    columns: dict[str, str],
    links: Iterable[tuple[int, int]] = (),
    marks: Iterable[Collection[str]] = (),
) -> dict[str, Any]:
    """Return a table as text cells; a long one starts folded.

    For each row, ``links`` gives a voxel and a map in the viewer, and ``marks`` columns to mark.
    """
    shown = [n for n in columns if n in table and (table[n].notna() & (table[n] != "")).any()]
    if len(table) > MAX_ROWS:
        caption += f" The first {MAX_ROWS} of {len(table):,} rows; the TSV has all."
    rows = table[shown].head(MAX_ROWS).itertuples(index=False)
    return {
        "kind": "table",
        "text": caption,
        "header": [(columns[name], pd.api.types.is_numeric_dtype(table[name])) for name in shown],
        "rows": [
            (link, [(_cell(value), name in marked) for name, value in zip(shown, row, strict=True)])
            for row, link, marked in zip(
                rows, chain(links, repeat(None)), chain(marks, repeat(())), strict=False
            )
        ],
        "open": len(table) <= _OPEN_ROWS,
    }


def _cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        value = float(value)
        return (
            "–"
            if np.isnan(value)
            else f"{value:,.0f}"
            if 1_000 <= abs(value) < 1e9
            else f"{value:.3g}"
        )
    return (
        f"{value:,}"
        if isinstance(value, int | np.integer)
        else "–"
        if value is None
        else str(value)
    )
