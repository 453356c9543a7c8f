"""The story of one run: a plan, the lack of one, a tracing, or a check in AC."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from carbonplan.accounting.flow import CarbonFlow
from carbonplan.errors import listing
from carbonplan.graph.build import BRANCHES
from carbonplan.report import plot
from carbonplan.report.asked import hours_of
from carbonplan.report.limit_tables import HORIZONS, binding, missed, priced, with_horizons_as_text
from carbonplan.report.story import BUYS, SURE, TAKES, Section, Story, Table, headed
from carbonplan.results import words
from carbonplan.results.costs import KINDS, LEAST_SHOWN, OTHER, additions_in, units_in_words
from carbonplan.results.result import Result, flat_costs
from carbonplan.results.words import amount, counted, per_cent, shedding_in_words
from carbonplan.routes.options import Options

if TYPE_CHECKING:
    from carbonplan.planning.ac.outcome import ACCheck

_CHECKED = "The plan was checked apart from the solver, by tracing its carbon afresh."
GAP = (
    "The gap is the share of a plan's cost that a better plan could save at the very most. Limits on a small part of "
    "a network add little to its cost, so even a narrow gap may be most of what they add."
)
_MORE_TIME = "A longer --time-limit narrows it."
SHARES = {"clean_share": "Clean, traced (%)", "matched_share": "Matched (%)"}
TWO_SHARES = (
    "Matched counts its own clean plants wherever they stand, as contracts do. Traced is the power that reaches it."
)
_DC = (
    "It rests on DC power flow, which leaves out voltages and reactive power. Real flows differ a little, and may "
    "break a limit that is just met. To check it in AC, run carbonplan verify-ac on the output folder."
)
_TRACED = "Each tonne emitted is traced to the loads that take the power, to losses on the way, or into storage."

# An interior point method leaves a trace of every candidate: so many MW or MWh, or this share of the largest change.
_TRACE, _TRACE_SHARE = 1e-3, 1e-5


def of_result(result: Result, summary: dict[str, Any], question: Section) -> Story:
    if result.flow is None:
        return _without_plan(result, summary, question)
    sections = [
        question,
        _projects(result),
        _takes(result, summary, result.flow),
        _periods(result),
        _buys(result, summary),
        _sure(result, summary, result.flow),
    ]
    return Story(_headline(result, summary, result.flow), sections)


def of_tracing(
    summary: dict[str, Any], question: Section, flow: CarbonFlow, loads: pd.DataFrame, zones: pd.DataFrame
) -> Story:
    """`loads` and `zones` are from the ledger."""
    headings = {"name": "Load", "bus": "Bus", "energy_mwh": "Energy (MWh)", "tonnes": "CO\u2082 (t)"}
    headings |= {"tonnes_at_grid_average": "At the grid's average (t)", "tonnes_at_marginal": "At the margin (t)"}
    hint = "At the grid's average is what the load would be billed without tracing."
    hint += " At the margin counts each MWh at what one more would emit." * ("tonnes_at_marginal" in loads)
    in_tonnes = {name: f"{name.replace('_', ' ').capitalize()} (t)" for name in zones.columns[1:]}
    tables = [
        *missed(flow.breaches.dropna(subset="excess"), "Limits exceeded", "Traced"),
        Table("Largest footprints", headed(loads, headings), hint),
        Table("By zone", zones.rename(columns=in_tonnes)),
    ]
    facts = words.cost_facts(summary) + words.carbon_facts(summary)
    headline = f"The network {_emits(summary)}. {summary['message']}"
    return Story(headline, [question, Section("Whose carbon it is", [_TRACED, *summary["notes"]], facts, tables)])


def of_ac_check(check: ACCheck, summary: dict[str, Any], question: Section) -> Story:
    text = (
        "This is the way to run the plants that is nearest to the plan and obeys the full AC equations, which have "
        "voltages and losses. A margin is the room left to the nearest limit."
    )
    facts = words.ac_facts(summary) + words.cost_facts(summary) + words.carbon_facts(summary)
    tables = missed(check.breaches, "Limits exceeded in AC", "Traced") if len(check.breaches) else []
    sections = [question, Section("What changes in AC", [text], facts, tables)] if facts else [question]
    if check.repaired is not None:
        text = "The same capacities can be run so that every limit holds in AC. That dispatch is in repaired.nc."
        sections.append(Section("The repair", [text], words.repair_facts(summary)))
    if len(check.shortfall):
        text = "No way was found to run these capacities within the limits. Plan again with --power-flow ac."
        sections.append(Section("What falls short", [text], tables=missed(check.shortfall, "Still missed", "Reached")))
    headings = {
        "component": "Kind",
        "name": "Name",
        "limit": "Limit",
        "snapshot": "Worst at",
        "excess": "By",
        "unit": "Unit",
    }
    sections.append(
        Section("What stands in the way", tables=[Table("Limits missed", headed(check.obstacles, headings))])
    )
    return Story(summary["message"], [*sections, Section(SURE, facts=words.certainty_facts(summary))])


def how_to_narrow(options: dict[str, Any]) -> str:
    """Advice for a run whose time did not run out."""
    if options.get("method") in ("binary", "global"):
        return "More --segments narrow it." if options["method"] == "binary" else ""
    longer = max(4 * options.get("bound_time", Options.bound_time), Options.bound_time)
    return f"To narrow it, give the proof more seconds: --bound-time {longer:g}."


def _emits(summary: dict[str, Any]) -> str:
    tonnes = summary["emissions"]["generation"]
    return f"emits {'an unknown amount' if tonnes is None else words.in_tonnes(tonnes)} of CO\u2082"


def _headline(result: Result, summary: dict[str, Any], flow: CarbonFlow) -> str:
    effect, emits = result.effect, _emits(summary)
    if effect is not None and effect.uncapped_emissions > 0:
        cleaner = round(effect.avoided / effect.uncapped_emissions, 4)
        change = f"{words.in_tonnes(abs(effect.avoided))} ({per_cent(abs(cleaner))})"
        emits += f", {change} {'less' if cleaner > 0 else 'more'}" if cleaner else ""
    which = " that is not soft" if len(result.breaches) else ""
    does = f"costs {amount(summary['objective'])} and {emits}.{shedding_in_words(result.unserved)}"
    if not flow.accounts.limits and not effect:
        return f"This plan {does}"
    premium = words.premium_in_words(summary)
    if len(result.projects) == 1 and result.projects[["cost_per_mwh", "premium_per_mwh"]].notna().all(axis=None):
        own = next(result.projects.itertuples())
        pays, more = amount(own.cost_per_mwh), amount(own.premium_per_mwh)
        premium += f" Project {own.Index!r} pays {pays} per MWh, {more} of it for the limits."
    return f"This plan meets every limit{which}. " + (f"{premium} In all it {does}" if premium else f"It {does}")


def _projects(result: Result) -> Section:
    if result.projects.empty:
        return Section("")
    table = result.projects.reset_index()
    table[["clean_share", "matched_share"]] *= 100
    money = {"project": "Project", "cost_per_mwh": "Cost per MWh", "premium_per_mwh": "Of that, for the limits"}
    carbon = {"project": "Project", **SHARES, "intensity": "t/MWh", "emissions_change": "Change in all CO\u2082 (t)"}
    energy = {"project": "Project", "energy_mwh": "Uses (MWh)", "imported_mwh": "Imports", "sold_mwh": "Sells"}
    tables = [
        Table(
            "What it pays",
            headed(table, money | {"built": "Builds"}),
            "Its power is bought and sold at each bus's own price.",
        ),
        Table("How clean it is", headed(table, carbon), TWO_SHARES),
        Table("Its energy", headed(table, energy | {"curtailed_mwh": "Curtails"})),
    ]
    return Section("Each project", tables=tables)


def _takes(result: Result, summary: dict[str, Any], flow: CarbonFlow) -> Section:
    built = _to_build(result, flow)
    figures = {}
    if len(built.frame) > 1:
        figures["Capacities beside those without limits"] = lambda: plot.capacities(result)
    if len(result.dispatch):
        figures["Output by carrier"] = lambda: plot.dispatch(result)
    text = ["Nothing needs to be built."] * (len(result.built) > 0 and built.frame.empty)
    text += ["Load that is shed is demand that the plan leaves unserved."] * bool(shedding_in_words(result.unserved))
    return Section(TAKES, text, words.cost_facts(summary), [_costs(result), built], figures)


def _costs(result: Result) -> Table:
    costs = flat_costs(result.costs).set_index("carrier")
    costs = costs if result.effect else costs.filter(KINDS)
    matters = costs.abs() > 1e-6 * abs(result.objective or 0.0)
    costs = costs.where(matters, 0.0).loc[matters.any(axis=1), matters.any()]
    costs = costs.iloc[np.argsort(-costs.abs().sum(axis=1).to_numpy(), kind="stable")]
    if len(costs) > 1:
        costs = pd.concat([costs.sum().to_frame("All").T, costs])
    headings = {"carrier": "Carrier", "investment": "Investment", "operation": "Operation"}
    headings |= {f"uncapped_{kind}": f"{kind.capitalize()} without limits" for kind in KINDS}
    hint = "A carrier is a fuel or a technology."
    hint += " Investment is for all capacity that the plan may choose, old or new." * ("investment" in costs)
    hint += f" '{OTHER}' has what belongs to no asset, such as penalties." * (OTHER in costs.index)
    return Table("Cost by carrier", headed(costs.rename_axis("carrier").reset_index(), headings), hint)


def _to_build(result: Result, flow: CarbonFlow) -> Table:
    built = result.built
    if result.effect is not None:
        built = built.assign(plain=(result.effect.uncapped_capacity - built["existing"]).round(2))
    built = built[built["added"].abs() > max(_TRACE, _TRACE_SHARE * built["added"].abs().max())]
    built = built.assign(unit=units_in_words(built))
    hours = hours_of(flow.accounts.tables)
    cost = "Cost a year" if abs(hours / 8760 - 1) < 0.01 else f"Cost for {hours:,.6g} h"
    headings = {"name": "Asset", "carrier": "Carrier", "bus": "Bus", "added": "Added", "capacity": "Then in all"}
    headings |= {"plain": "Added without limits", "unit": "Unit", "cost": cost}
    return Table("What to build", headed(built.sort_values("cost", ascending=False, kind="stable"), headings))


def _periods(result: Result) -> Section:
    if result.periods.empty:
        return Section("")
    table, added = with_horizons_as_text(result.periods), additions_in(result.periods)
    headings = {"investment": "Investment", "operation": "Operation", "emissions": "CO\u2082 (t)"}
    headings |= {"shed": "Load shed (MWh)"}
    shed, kinds = table["unserved"].where(table["unserved"] > 0), [each for each in HORIZONS if each in table]
    hint = "For the modelled time of each, not weighted or discounted. Investment is for what has been added by then."
    tables = [Table("Costs and emissions", headed(table.assign(shed=shed), HORIZONS | headings), hint)]
    hint = "A figure below zero is capacity that the plan retires." if (added <= -LEAST_SHOWN).any(axis=None) else ""
    tables += [Table("Added by then", headed(table, HORIZONS).join(added), hint)] * (added.shape[1] > 0)
    text = []
    if result.effect is not None and len(dear := priced(result.effect.limits)):
        where = with_horizons_as_text(dear).drop_duplicates(kinds)[kinds].agg(" ".join, axis=1)
        text = [f"The limits hold the plan back in {listing(where, 8)}{', most in the first' * (len(where) > 1)}."]
    return Section(f"By {' and '.join(kinds)}", text, tables=tables)


def _buys(result: Result, summary: dict[str, Any]) -> Section:
    tables = missed(result.breaches, "Soft limits exceeded", "Traced")
    if result.effect is not None:
        headings = {"name": "Load", "bus": "Bus", "limited": "Under a limit", "tonnes": "CO\u2082 (t)"}
        headings |= {"uncapped_tonnes": "Without limits (t)", "change": "Rise (t)"}
        moved = "A limit in one place can send the dirtier power to another."
        tables += [binding(result.effect.limits)]
        tables += [Table("Loads that get more carbon", headed(result.effect.now_paying, headings), moved)]
    return Section(BUYS, [_TRACED], words.carbon_facts(summary), tables)


def _sure(result: Result, summary: dict[str, Any], flow: CarbonFlow) -> Section:
    if result.status == "optimal":
        proved = f"It is proved to be the cheapest, to within {per_cent(max(result.options['gap'], 1e-4))} of its cost."
    elif result.gap is None:
        proved = "Nothing is proved about how much cheaper another plan could be."
    else:
        advice = _MORE_TIME if result.timed_out else how_to_narrow(result.options)
        proved = f"It is not proved to be the cheapest. {GAP} {advice}".strip()
    figures = {} if result.gap is None else {"The gap while solving": lambda: plot.progress(result)}
    is_dc = result.options["power_flow"] == "dc" and any(flow.accounts.tables.active(each).any() for each in BRANCHES)
    return Section(
        SURE, [_CHECKED, proved, *[_DC] * is_dc, *result.notes], words.certainty_facts(summary), figures=figures
    )


def _without_plan(result: Result, summary: dict[str, Any], question: Section) -> Story:
    hard = result.breaches.query("hard") if len(result.breaches) else result.breaches
    if result.status == "infeasible":
        headline, sure = "No plan can meet these limits.", "This is proved: more time would not find a plan."
    else:
        headline = "No plan was found."
        sure = "There may still be one. A longer --time-limit, or a longer --bound-time for the proof, may settle it."
    sections = [question]
    if len(hard):
        limits = len(hard.drop_duplicates(["limit", "component", "name"]))
        headline += f" The closest attempt misses {counted(limits, 'limit')}."
        advice = "Loosen these limits to the values reached, or add clean supply or storage for the times that miss."
        hint = "Reached is how near the closest attempt came at its worst time, so limits at those values can be met."
        sections.append(Section("What to change", [advice], tables=missed(hard, "Limits missed", "Reached", hint)))
    else:
        headline = result.message
    text = [result.message] * bool(len(hard)) + [sure, *result.notes]
    return Story(headline, [*sections, Section(SURE, text, words.certainty_facts(summary))])
