"""What a command has to tell, in the order of telling. The page and the terminal each show it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from carbonplan.results.words import Facts, amount

ASKED, TAKES, BUYS, SURE = "What was asked", "What it takes", "What it buys", "How sure this is"

# By what each shows. They are drawn only if there is to be a page.
Figures = Mapping[str, Callable[[], Any]]


@dataclass(frozen=True)
class Table:
    """`frame` has its headings, units included, as columns. The `hint` explains those that need it."""

    title: str
    frame: pd.DataFrame
    hint: str = ""

    def cells(self, most: int) -> list[list[str]]:
        return [[_text(value) for value in row] for row in self.frame.head(most).astype(object).to_numpy()]

    @property
    def numeric(self) -> list[bool]:
        return [is_numeric_dtype(kind) and not is_bool_dtype(kind) for kind in self.frame.dtypes]


@dataclass(frozen=True)
class Section:
    title: str
    text: Sequence[str] = ()
    facts: Facts = field(default_factory=list)
    tables: Sequence[Table] = ()
    figures: Figures = field(default_factory=dict)

    @property
    def filled_tables(self) -> list[Table]:
        return [table for table in self.tables if len(table.frame)]


@dataclass(frozen=True)
class Story:
    """The `headline` is the answer."""

    headline: str
    sections: Sequence[Section] = ()

    @property
    def told(self) -> list[Section]:
        return [each for each in self.sections if each.text or each.facts or each.filled_tables or each.figures]


def headed(frame: pd.DataFrame, headings: Mapping[str, str]) -> pd.DataFrame:
    """The columns of `frame` that have `headings` and are not blank throughout, under those."""
    kept = [
        name for name in headings if name in frame and (frame[name].notna() & (frame[name].astype(str) != "")).any()
    ]
    return frame[kept].rename(columns=headings)


def _text(value: Any) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    return amount(value) if isinstance(value, float) else f"{value:,}" if isinstance(value, int) else str(value)
