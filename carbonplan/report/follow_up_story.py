"""The stories of the studies that follow a plan: other cases, and other choices."""

from __future__ import annotations

import pandas as pd

from carbonplan.errors import listing
from carbonplan.graph.rules import BUDGET, RULES
from carbonplan.report import plot
from carbonplan.report.asked import stated
from carbonplan.report.story import SURE, Section, Story, Table, headed
from carbonplan.report.study_story import notes_on, status_of
from carbonplan.results.words import amount, counted, status_fact
from carbonplan.studies.evaluation import LIMIT_COLUMNS

_CHECKED = "Each dispatch was checked apart from the solver, by tracing its carbon afresh."


def of_evaluation(table: pd.DataFrame, question: Section) -> Story:
    ran, limits = table.dropna(subset="cost"), pd.DataFrame(table.attrs["limits"], columns=LIMIT_COLUMNS)
    missing, shedding = ran["case"][ran["missed"] > 0], ran["case"][ran["unserved"].round(1) > 0]
    headline = f"The plan holds in {len(ran) - len({*missing, *shedding})} of {counted(len(table), 'case')}."
    headline += f" It misses a limit in {listing(missing)}." * bool(len(missing))
    headline += f" It cannot serve all load in {listing(shedding)}." * bool(len(shedding))
    headline += f" It could not be operated in {listing(table['case'][table['cost'].isna()])}." * (
        len(ran) < len(table)
    )
    if len(ran):
        headline += f" It costs {' to '.join(dict.fromkeys(map(amount, ran['cost'].quantile([0, 1]))))}."
    cases = {"case": "Case", "cost": "Cost", "missed": "Limits missed", "unserved": "Unserved (MWh)"}
    cases |= {"emissions": "CO\u2082 (t)", "reason": "Reason"}
    limits = limits.sort_values("miss", ascending=False, kind="stable")
    rules = [RULES.get(name, BUDGET) for name in limits["limit"]]
    for column in ("allowed", "traced", "miss"):
        limits[column] = [stated(rule, each) for rule, each in zip(rules, limits[column], strict=True)]
    limits = limits.assign(on=limits["component"] + " " + limits["name"], limit=limits["limit"].str.replace("_", " "))
    each = {"case": "Case", "on": "On", "limit": "Limit", "allowed": "Asked", "traced": "Reached", "miss": "Missed by"}
    tables = [
        Table(
            "Cases",
            headed(table.assign(reason=table["message"].where(table["cost"].isna())), cases),
            "The cost has the plan's investment, and nothing for a missed limit or for unserved load.",
        ),
        Table("Limits", headed(limits, each | {"spans_missed": "Times missed"}), "Each at its worst time."),
    ]
    sure = "Each case is operated with full knowledge of its weather, so real operation would do worse."
    certainty = Section(SURE, [_CHECKED, sure], [status_fact(status_of(table, operated=True))])
    return Story(headline, [question, Section("What was found", notes_on(table), tables=tables), certainty])


def of_alternatives(table: pd.DataFrame, question: Section, within: str) -> Story:
    """`within` is the slack in words."""
    certainty = [status_fact(status_of(table))]
    if pd.isna(table["objective"].iloc[0]):
        return Story(
            f"There is no plan to vary. {table['message'].iloc[0]}", [question, Section(SURE, facts=certainty)]
        )
    others = table.iloc[1:]
    ranges = others.pivot_table("added", ["choice", "unit", "added_when_cheapest"], "direction", sort=False)
    ranges = ranges.reindex(columns=["least", "most"]).reset_index()
    needed = ranges[ranges["least"] >= 0.05].itertuples()
    least = ", ".join(f"{amount(row.least)} {row.unit} of {row.choice}" for row in needed)
    headline = f"Within {within}, " + (
        f"every plan found adds at least {least}." if least else "each kind can be left out."
    )
    headings = {"choice": "Kind", "unit": "Unit", "least": "At least", "added_when_cheapest": "Cheapest plan"}
    plans = {
        "direction": "Plan",
        "choice": "Of",
        "extra_cost": "Extra cost",
        "emissions_change": "Change in CO\u2082 (t)",
    }
    tables = [
        Table(
            "What is added", headed(ranges, headings | {"most": "At most"}), "The ends cannot all be had in one plan."
        ),
        Table("Plans", headed(table, plans | {"built": "Builds"})),
    ]
    found = Section("What was found", notes_on(table), tables=tables, figures={"Ranges": lambda: plot.ranges(table)})
    sure = "Each end is a plan that meets the limits. Under carbon limits the true ranges may be wider."
    return Story(headline, [question, found, Section(SURE, [_CHECKED, sure], certainty)])
