"""The question in words: the grid, the span of time, and each limit with its value."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from carbonplan.arrays import Array
from carbonplan.errors import listing
from carbonplan.graph.contracts import read_contracts
from carbonplan.graph.limits import Limit, on_all_emissions
from carbonplan.graph.rules import BUDGET, MATCHED_SHARE, Rule
from carbonplan.graph.tables import Tables
from carbonplan.report.story import ASKED, Section
from carbonplan.results.words import amount, counted

_SPANS = {
    "snapshot": "in every time step",
    "day": "over each day",
    "month": "over each month",
    "year": "over the whole time",
}
_TERMS = (
    "A bus is a place where plants, loads and lines connect. Its carbon intensity is the CO\u2082 behind each MWh "
    "there, found by tracing the power back to the plants. Costs are in the network's own currency."
)


def asked(tables: Tables, limits: Sequence[Limit], more: Sequence[str] = ()) -> Section:
    """`more` are sentences on what the command adds to the network's own limits."""
    rules = [sentence for limit in limits for sentence in _sentences(tables, limit)]
    rules += [*_contracts(tables), *_on_all_emissions(tables)]
    return Section(ASKED, [_horizon(tables), *([*more, *rules] or ["No carbon limit is set."]), _TERMS])


def stated(rule: Rule, low: float, high: float | None = None) -> str:
    """A limit's value, or a range of them, with its unit."""
    scale, unit = (100, "%") if rule.is_floor else (1, rule.unit)
    ends = [scale * each for each in (low, low if high is None else high)]
    texts = [f"{round(each, 6) + 0.0:.4g}" if rule.is_mean else amount(each) for each in ends]
    return f"{' to '.join(dict.fromkeys(texts))} {unit}"


def hours_of(tables: Tables) -> float:
    """The hours that a period stands for."""
    return float(tables.hours("generators").sum() / len(tables.horizon_starts))


def _horizon(tables: Tables) -> str:
    times = tables.snapshots.get_level_values(-1)
    text = f"A grid of {counted(len(tables.buses), 'bus')}, over {counted(len(times), 'time step')}"
    if isinstance(times, pd.DatetimeIndex):
        first, last = (f"{each.day} {each:%b %Y %H:%M}" for each in (times[0], times[-1]))
        text += f" at {first}" if len(times) == 1 else f" from {first} to {last}"
    hours = f"{hours_of(tables):,.6g} hour{'s' * (hours_of(tables) != 1)}"
    text += f", which stand{'s' * (len(times) == 1)} for {hours}"
    if tables.network.has_periods:
        text += f" in each of the periods {listing(tables.snapshots.unique(0), 8, quoted=False)}"
        if (years := tables.years[tables.horizon_starts].sum() / tables.repeats) != len(tables.snapshots.unique(0)):
            text += f", of {years:g} years in all"
    return text + ("." if tables.scenarios is None else f", in {counted(tables.repeats, 'scenario')}.")


def _sentences(tables: Tables, limit: Limit) -> Iterator[str]:
    """One for the assets that share a span and a penalty."""
    kinds = pd.DataFrame({"span": limit.spans, "penalty": limit.penalty.min(axis=0)})[limit.applies.any(axis=0)]
    for _, group in kinds.groupby(["span", "penalty"]):
        assets, (span, penalty) = group.index.to_numpy(), group.iloc[0]
        applies = limit.applies[:, assets]
        values = limit.rule.stated(limit.allowed[:, assets][applies])
        when = _SPANS[span] if span != "snapshot" or applies.all() else "in some time steps"
        if span == "year" and len(np.unique(limit.first[: len(tables.snapshots), assets[0]])) > 1:
            when = "over each period"
        rule = limit.rule.wording.format(stated(limit.rule, values.min(), values.max()))
        mean = "on average " * (limit.rule.is_mean and span != "snapshot")
        yield f"{_subject(tables, limit.component, assets)}: {rule}, {mean}{when}.{_soft(limit.rule, penalty)}"


def _soft(rule: Rule, penalty: float) -> str:
    if np.isinf(penalty):
        return ""
    how = f"missed, at {amount(penalty)} a MWh" if rule.is_floor else f"exceeded, at {amount(penalty)} a tonne"
    return f" This limit is soft: it may be {how}."


def _contracts(tables: Tables) -> Iterator[str]:
    contracts = read_contracts(tables)
    for at in np.flatnonzero(contracts.is_set):
        rule = MATCHED_SHARE.wording.format(stated(MATCHED_SHARE, *np.nanquantile(contracts.target[:, at], [0, 1])))
        within = "time step by time step" if contracts.spans[at] == "snapshot" else _SPANS[contracts.spans[at]]
        soft = _soft(MATCHED_SHARE, contracts.penalty[:, at].min())
        yield f"Project {contracts.projects.names[at]!r}: {rule}, {within}.{soft}"


def _on_all_emissions(tables: Tables) -> Iterator[str]:
    component = "GlobalConstraint"
    for at in np.flatnonzero(on_all_emissions(tables)):
        tonnes, period = (tables.values(component, each)[:, at] for each in ("constant", "investment_period"))
        sense = {"<=": "at most", ">=": "at least"}.get(tables.static(component, "sense")[at], "exactly")
        when = _SPANS["year"] if np.isnan(period[0]) else f"in the period {period[0]:g}"
        name, total = tables.names(component)[at], stated(BUDGET, tonnes.min(), tonnes.max())
        yield f"The whole system ({name!r}): {sense} {total} of CO\u2082 emitted, {when}."


def _subject(tables: Tables, component: str, assets: Array) -> str:
    names = tables.names(component)[assets]
    if component == "GlobalConstraint":
        return f"Zone {listing(tables.static(component, 'zone')[assets], quoted=False)}"
    if len(names) == 1:
        return f"{component} {listing(names)}"
    return f"Each of {counted(len(names), component.lower())} ({listing(names)})"
