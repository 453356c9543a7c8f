"""The limits that bind, and those that are missed, as tables for reading."""

from __future__ import annotations

import pandas as pd

from carbonplan.graph.rules import RULES, UNCLEAN
from carbonplan.report.asked import stated
from carbonplan.report.story import Table, headed
from carbonplan.results.words import outwards

# A price under this is a solver's rounding.
_NO_PRICE = 1e-4
HORIZONS = {"scenario": "Scenario", "period": "Period"}


def priced(limits: pd.DataFrame) -> pd.DataFrame:
    """Those of an effect's `limits` that cost anything."""
    return limits[limits["price"] > _NO_PRICE]


def binding(limits: pd.DataFrame) -> Table:
    """From an effect's `limits`."""
    limits = priced(limits)
    headings = {"on": "On", "kind": "Limit", **HORIZONS, "value": "Value", "saving": "A little more room saves"}
    by_mwh = any(RULES[name].quantity == UNCLEAN for name in limits["limit"])
    per = "per t or MWh" if by_mwh else "per t"
    headings |= {"snapshots": "Time steps at it", "price": f"Mean price {per}", "highest_price": f"Highest {per}"}
    hint = "These limits hold the plan back, the dearest first. A little more room is 0.01 t/MWh of a cap, one point "
    hint += (
        "of a share or 1 % of a budget, over the whole time. The price is what it would save to allow one more tonne"
    )
    hint += ", or under a clean share one more MWh that is not clean." if by_mwh else "."
    return Table("Limits that bind", headed(_named(limits), headings), hint)


def missed(breaches: pd.DataFrame, title: str, reached: str, hint: str = "") -> list[Table]:
    """From a flow's `breaches`: a row for each limit, at its worst, and if several times miss, a row for each time."""
    by_limit = breaches.groupby(["limit", "component", "name"], sort=False)
    worst = _named(by_limit.head(1).assign(times=by_limit.size().to_numpy()))
    worst["reached"] = [
        stated(RULES[limit], outwards(traced, up=not RULES[limit].is_floor))
        for limit, traced in zip(worst["limit"], worst["traced"], strict=True)
    ]
    headings = {"on": "On", "kind": "Limit", "value": "Asked", "reached": reached}
    by_time = breaches.groupby("snapshot")
    times = _named(breaches.loc[by_time["excess"].idxmax()].assign(limits=by_time.size().to_numpy()))
    tables = [Table(title, headed(worst, headings | {"times": "Times missed", "snapshot": "Worst at"}), hint)]
    if len(times) > 1:
        tables.append(Table("When", headed(times, {"snapshot": "Time", "limits": "Limits missed", "on": "Worst"})))
    return tables


def with_horizons_as_text(table: pd.DataFrame) -> pd.DataFrame:
    """A period is a year, and so is not written as an amount."""
    return table.assign(**{each: table[each].astype("string").fillna("all") for each in HORIZONS if each in table})


def _named(limits: pd.DataFrame) -> pd.DataFrame:
    rows = list(limits.itertuples())
    return with_horizons_as_text(limits).assign(
        on=[f"{str(row.component).replace('GlobalConstraint', 'Constraint')} {row.name}" for row in rows],
        kind=[RULES[str(row.limit)].title for row in rows],
        value=[
            stated(RULES[str(row.limit)], *sorted((row.allowed, getattr(row, "loosest", row.allowed)))) for row in rows
        ],
    )
