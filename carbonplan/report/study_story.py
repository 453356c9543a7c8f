"""The story of a study. Its headline is its answer."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from carbonplan.errors import listing
from carbonplan.graph.rules import MEANS
from carbonplan.report import plot
from carbonplan.report.asked import stated
from carbonplan.report.plan_story import GAP, SHARES, TWO_SHARES, how_to_narrow
from carbonplan.report.story import SURE, Figures, Section, Story, Table, headed
from carbonplan.results.costs import additions_in
from carbonplan.results.result import PLANNED
from carbonplan.results.words import (
    STATUS_WORDS,
    amount,
    at_least,
    counted,
    outwards,
    per_cent,
    shedding_in_words,
    status_fact,
)
from carbonplan.routes.record import TIME_LIMIT
from carbonplan.studies.campuses import ESTIMATED

if TYPE_CHECKING:
    from pypsa import Network

_METHODS = (
    "opf ignores the limits. binary solves a looser problem, in so many segments, and repairs its dispatch. exact is "
    "the paper's method, global solves the problem as it stands, and auto is the default."
)
_COST = {"outcome": "Outcome", "objective": "Cost"}
_EMITTED = {"emissions": "CO\u2082 (t)", "shed": "Load shed (MWh)"}
_PROOF = {"lower_bound": "No plan under", "gap_per_cent": "Gap (%)"}


def of_comparison(table: pd.DataFrame, question: Section) -> Story:
    plans, headline = table[table["status"].isin(PLANNED)], "No method found a plan."
    shown = _readable(table).assign(seconds=table["seconds"].round(1))
    shown.loc[table["status"] == "limits_broken", list(_PROOF)] = np.nan
    if len(plans):
        cheapest, bound = plans["objective"].min(), plans["lower_bound"].max()
        methods = ", ".join(plans.loc[plans["objective"] <= cheapest + 1e-6 * abs(cheapest), "method"].unique())
        headline = f"The cheapest plan that meets the limits costs {amount(cheapest)}, found by {methods}."
        headline += "" if pd.isna(bound) else f" None can cost less than {at_least(bound)}."
        shown["dearer"] = (100 * (plans["objective"] - cheapest) / (abs(cheapest) or np.nan)).round(2)
    headings = {"method": "Method", "segments": "Segments", **_COST, "dearer": "Over the cheapest (%)", **_PROOF}
    headings |= {"max_cap_excess_before_repair": "Over a cap before repair (t/MWh)", **_EMITTED, "seconds": "Time (s)"}
    effort = {"method": "Method", "segments": "Segments", "solver": "Solver", "stopped": "Stopped by", "nodes": "Nodes"}
    effort |= {"variables": "Variables", "constraints": "Constraints", "integers": "Integers"}
    effort |= {f"{part}_seconds": f"To {part} (s)" for part in ("build", "solve", "repair")}
    tables = [Table("Methods", headed(shown, headings), _METHODS), Table("Effort", headed(table.round(2), effort))]
    figures = {
        "Cost by method": lambda: plot.comparison(table),
        "Plans and bounds over time": lambda: plot.convergence(table),
    }
    late = table.loc[table["stopped"] == TIME_LIMIT, "method"].unique()
    advice = f"Time ran out for {', '.join(late)}, where a longer --time-limit may narrow it." * bool(len(late))
    return _story(headline, question, table, tables, figures, advice)


def of_sweep(table: pd.DataFrame, question: Section, options: dict[str, Any]) -> Story:
    rule = next(rule for rule in MEANS if rule.name in table)
    limit, plans = rule.title, table[table["objective"].notna()]
    headline = f"No {limit} in this range has a plan."
    if len(plans):
        tight, loose = (plans.iloc[-1], plans.iloc[0]) if rule.is_floor else (plans.iloc[0], plans.iloc[-1])
        headline = (
            f"The tightest {limit} met is {stated(rule, tight[rule.name])}, at a cost of {amount(tight['objective'])}."
        )
        if len(plans) > 1:
            cost, tonnes = (amount(tight[each] - loose[each], signed=True) for each in ("objective", "emissions"))
            start, way = stated(rule, loose[rule.name]).split()[0], "up" if rule.is_floor else "down"
            headline += f" From {start} {way} to {stated(rule, tight[rule.name])}, "
            headline += f"cost changes by {cost} and emissions by {tonnes} t."
    shown = _readable(table).assign(value=[stated(rule, each) for each in table[rule.name]])
    shown["lower_bound"] = shown["lower_bound"].where(table["objective"].notna())
    value, added = {"value": limit.capitalize()}, additions_in(table)
    tables = [
        Table(f"Each {limit}", headed(shown, value | _COST | _EMITTED | _PROOF)),
        Table("What to build", headed(shown, value).join(added).dropna() if added.shape[1] else added[:0]),
        Table("Why there is no plan", headed(shown[table["objective"].isna()], value | {"message": "Reason"})),
    ]
    figures = {"Cost and emissions": lambda: plot.sweep(table)}
    figures |= {"What to build": lambda: plot.additions(table)} if added.shape[1] else {}
    return _story(headline, question, table, tables, figures, how_to_narrow(options))


def of_sites(table: pd.DataFrame, question: Section, options: dict[str, Any], n: Network, wanted: str) -> Story:
    """`wanted` is the new load with its limits."""
    best = table.iloc[0]
    if pd.isna(best["objective"]):
        headline, doubts = f"No candidate fits {wanted}: tried bus {listing(table['bus'])}.", []
    else:
        adds = "" if pd.isna(best["added_cost"]) else f", which adds {amount(best['added_cost'])} to the cost"
        tied, unproved = _rivals(table)
        is_proved = not len(unproved) + len(tied) and table["status"].isin([*PLANNED, "infeasible"]).all()
        place = "proved to be the cheapest of the sites solved" if is_proved else "the cheapest site found"
        headline = f"Bus {best['bus']!r} is {place} for {wanted}{adds}.{shedding_in_words(best['unserved'])}"
        headline += f" Bus {listing(tied)} is as cheap, as far as the search can tell." * bool(len(tied))
        doubts = [f"Bus {listing(unproved)} came out clearly dearer, but is not proved so."] * bool(len(unproved))
    shown = _readable(table).assign(clean=100 * table.get("clean_share", np.nan))
    shown["outcome"] = shown["outcome"].replace(STATUS_WORDS["optimal"], STATUS_WORDS["feasible"])
    headings = {"rank": "Rank", "bus": "Bus", "outcome": "Outcome", "added_cost": "Added cost", "spread": "Spread"}
    headings |= {"gap_per_cent": "Gap (%)", "footprint": "Its CO\u2082 (t)", "intensity": "Its intensity (t/MWh)"}
    headings |= {
        "clean": "Its clean share (%)",
        "emissions_change": "Grid's CO\u2082 change (t)",
        "built": "Also built",
    }
    headings |= {"lowest_intensity": "Lowest reached (t/MWh)", "shed": _EMITTED["shed"]}
    hint = "Spread is how far apart searches from different starts ended: take a smaller difference for a tie."
    hint *= bool(table["spread"].notna().any())
    figures = {"Map of the ranking": lambda: plot.site_map(table, n), "Cost by site": lambda: plot.sites(table)}
    return _story(
        headline,
        question,
        table,
        [Table("Sites", headed(shown, headings), hint)],
        figures,
        how_to_narrow(options),
        doubts,
    )


def of_campuses(table: pd.DataFrame, question: Section, options: dict[str, Any], n: Network, wanted: str) -> Story:
    """`wanted` is the campus's load with its limits."""
    best, estimated = table.iloc[0], table["status"] == ESTIMATED
    headline = f"No candidate fits {wanted}: tried bus {listing(table['bus'])}."
    if pd.notna(best["objective"]):
        price = f"{amount(best['cost_per_mwh'])} per MWh"
        price = f"{amount(best['cost_per_kg'])} per kg of hydrogen" if "cost_per_kg" in best else price
        builds = (
            f"It builds {best['built'].replace(' +', ' ').replace(';', ',')}."
            if best["built"]
            else "It builds nothing."
        )
        headline = f"Bus {best['bus']!r} is the best site found for {wanted}, at {price}. {builds}"
    shown = _readable(table).assign(**{share: 100 * table[share] for share in SHARES})
    shown["outcome"] = shown["outcome"].replace(STATUS_WORDS["optimal"], STATUS_WORDS["feasible"])
    place = {"rank": "Rank", "bus": "Bus"}
    costs = {"outcome": "Outcome", "cost_per_kg": "Cost per kg", "cost_per_mwh": "Cost per MWh"}
    costs |= {"premium_per_mwh": "Of that, for the limits", "built": "Builds"}
    carbon = SHARES | {"intensity": "t/MWh", "emissions_change": "Change in all CO\u2082 (t)"}
    carbon |= {"added_cost": "Added to the system's cost", "grid_help": "The grid's help would save"}
    paid = "Its power is bought and sold at each bus's own price."
    tables = [
        Table("Sites", headed(shown, place | costs), paid),
        Table("What each changes", headed(shown, place | carbon), TWO_SHARES),
    ]
    doubts = ["The order of the sites is not proved."] * (len(table) > 1)
    if estimated.any() and pd.notna(best["estimate"]):
        doubts.append(
            f"Of {counted(len(table), 'site')}, {estimated.sum()} came from an estimate, at the grid's present "
            f"prices and mix. The best site's own estimate was {amount(best['estimate'])} per MWh. "
            "--top solves more."
        )
    if options.get("grid", "planned") == "planned":
        doubts.append(
            "The whole system helps to meet the limits, which a buyer cannot ask of it. --grid market leaves that out."
        )
    figures = {"Map of the ranking": lambda: plot.site_map(table, n), "Cost by site": lambda: plot.sites(table)}
    story = _story(headline, question, table, tables, figures, how_to_narrow(options), doubts)
    return Story(headline, [story.sections[1], story.sections[0], *story.sections[2:]])


def notes_on(table: pd.DataFrame) -> list[str]:
    notes = [f"A run failed: {cause}" for cause in table.loc[table["status"] == "error", "message"].unique()]
    if sheds := int((table["unserved"].round(1) > 0).sum()):
        notes.append(f"{sheds} of {len(table)} plans shed load, up to {amount(table['unserved'].max())} MWh.")
    return notes


def _rivals(table: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """The sites that are not proved dearer than the best: those within the search's spread of it, and the others."""
    best, others = table.iloc[0], table[1:][table["objective"][1:].notna()]
    unproved = others.loc[[best["bus"] in close.split("; ") for close in others["too_close_to"]]]
    doubt = np.fmax(unproved["spread"], best["spread"]).fillna(0) + 1e-6 * abs(best["objective"])
    near = unproved["objective"] - best["objective"] <= doubt
    return unproved["bus"][near], unproved["bus"][~near]


def _readable(table: pd.DataFrame) -> pd.DataFrame:
    shed = table["unserved"].round(1)
    outcome, gap = table["status"].map(STATUS_WORDS), (100 * table["gap"]).round(2)
    bound = table["lower_bound"].map(lambda each: outwards(each, up=False), na_action="ignore")
    return table.assign(lower_bound=bound, outcome=outcome, gap_per_cent=gap, shed=shed.where(shed > 0))


def _story(
    headline: str,
    question: Section,
    table: pd.DataFrame,
    tables: list[Table],
    figures: Figures,
    advice: str,
    doubts: Sequence[str] = (),
) -> Story:
    planned, statuses = table["status"].isin(PLANNED), {*table["status"]}
    sure = ["Each plan was checked apart from the solver, by tracing its carbon afresh."] * bool(planned.any())
    sure += doubts
    if table.loc[table["status"] == "feasible", "gap"].notna().any():
        sure.append(f"The widest gap is {per_cent(table['gap'][planned].max())}. {GAP} {advice}".strip())
    if "no_solution" in statuses:
        sure.append(
            "Where no plan was found there may still be one. A longer --bound-time may prove that there is none."
        )
    found = Section("What was found", notes_on(table), tables=tables, figures=figures if planned.any() else {})
    return Story(headline, [question, found, Section(SURE, sure, [status_fact(status_of(table))])])


def status_of(table: pd.DataFrame, operated: bool = False) -> str:
    """Where a plan is `operated`, one case that misses a limit gives the status."""
    if operated and (table["status"] == "limits_broken").any():
        return "limits_broken"
    if table["status"].isin(PLANNED).any():
        return "feasible"
    return "infeasible" if (table["status"] == "infeasible").all() else "no_solution"
