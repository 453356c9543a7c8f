"""Figures as people read them: three significant digits, each with its unit."""

from __future__ import annotations

import math
from html import escape
from typing import Any

import pandas as pd

from carbonplan.graph.rules import RULES

STATUS_WORDS = {
    "optimal": "proved cheapest",
    "feasible": "meets the limits",
    "infeasible": "proved impossible",
    "no_solution": "no plan found",
    "limits_broken": "breaks the limits",
    "estimated": "estimated only",
    "error": "failed",
    "traced": "traced",
}

_SCALES = (1e12, " trillion"), (1e9, " billion"), (1e6, " million")

# The share of the cost under which a premium is rounding.
_NOTHING = 1e-6
# The shares of a premium that must be proved: for it to be about the least, and for its range not to be wide.
_PROVED, _WIDE = 0.98, 0.75

Facts = list[tuple[str, str]]


def amount(value: float, signed: bool = False) -> str:
    """As in 2.79 million, 12,300, 45.6 and 0.55."""
    rounded = float(f"{round(value, 6):.3g}") + 0.0
    size, name = next((each for each in _SCALES if abs(rounded) >= each[0]), (1.0, ""))
    text = f"{rounded / size:{'+' * (signed and rounded != 0)},.6f}"
    return text.rstrip("0").rstrip(".") + name


def in_tonnes(value: float | None) -> str:
    return "unknown" if value is None else f"{amount(value)} t"


def per_cent(share: float, signed: bool = False) -> str:
    return f"{amount(round(100 * share, 2), signed)} %"


def outwards(value: float, up: bool) -> float:
    """`value` to three significant digits, rounded so that a limit at that figure admits it."""
    step = 10.0 ** (math.floor(math.log10(abs(value) or 1.0)) - 2)
    return (math.ceil if up else math.floor)(round(value / step, 4)) * step


def at_least(bound: float) -> str:
    """The `amount` of a lower bound, which is still one."""
    return amount(outwards(bound, up=False) if math.isfinite(bound) else bound)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "es" if noun.endswith("s") else "s")


def shedding_in_words(unserved: float | None) -> str:
    """A sentence to follow a result's message; none where only a solver's traces are shed."""
    return f" It sheds {amount(unserved)} MWh of load." if unserved and round(unserved, 1) else ""


def worst_breach(breaches: pd.DataFrame) -> str:
    """How often limits are missed, and the first of the `breaches`, to follow the word "misses"."""
    worst = breaches.iloc[0]
    by = f"{worst['excess']:.4g} {RULES[worst['limit']].unit}".strip()
    which = f"{RULES[worst['limit']].title} of {worst['component']} {worst['name']!r} ({worst['snapshot']})"
    return f"{counted(len(breaches), 'time')}; the worst is the {which}, by {by}"


def premium_in_words(summary: dict[str, Any]) -> str:
    """What the limits add to the cost, and how much of that is proved; nothing without limits or a baseline."""
    if not summary.get("effect") or summary.get("premium") is None:
        return ""
    premium, least = summary["premium"], summary["premium_range"][0]
    if premium <= _NOTHING * abs(summary["objective"]):
        return "The limits add nothing to the cost."
    said = f"The limits add {_with_share(premium, summary['uncapped_objective'])} to the cost"
    if least >= _PROVED * premium:
        return f"{said}, and no plan adds much less."
    proved = f"at least {at_least(least)}" if least else "none"
    wide = ", so this plan may be far from the best" * (least < _WIDE * premium)
    return f"{said}. Of that, {proved} is proved to be needed{wide}."


def _with_share(premium: float, plain: float) -> str:
    return amount(premium) + (f" ({per_cent(premium / abs(plain), signed=True)})" if plain else "")


def cost_facts(summary: dict[str, Any]) -> Facts:
    cost, plain, found = summary["objective"], summary.get("uncapped_objective", 0.0), []
    if compared := summary.get("premium") is not None and summary.get("effect"):
        least, most = summary["premium_range"]
        up_to = "or more" if most is None else f"to {amount(outwards(most, up=True))}"
        found.append(("Added by the limits", _with_share(summary["premium"], plain)))
        found.append(("The best plan would add", f"{at_least(least)} {up_to}"))
    if cost is not None:
        found.append(("Cost", amount(cost)))
    if compared:
        found.append(("Without the limits", amount(plain)))
    if summary.get("grid_help") is not None:
        found.append(("The grid's help would save", amount(summary["grid_help"])))
    if shedding_in_words(summary.get("unserved")):
        found.append(("Load shed", f"{amount(summary['unserved'])} MWh"))
    return found


def carbon_facts(summary: dict[str, Any]) -> Facts:
    emitted, effect, found = summary["emissions"], summary.get("effect"), []
    if emitted is not None:
        found.append(("CO\u2082 emitted", in_tonnes(emitted["generation"])))
    if effect:
        plain = effect["uncapped_emissions"]
        share = f" ({per_cent(effect['avoided'] / plain)})" if plain > 0 else ""
        found += [("Without the limits", f"{amount(plain)} t"), ("Avoided", f"{amount(effect['avoided'])} t{share}")]
        if effect["cost_per_tonne"] is not None:
            found.append(("Cost per tonne avoided", amount(effect["cost_per_tonne"])))
        if effect["moved_to_unlimited_loads"]:
            found.append(("Moved to other loads", f"{amount(effect['moved_to_unlimited_loads'])} t"))
    for account in ("loads", "losses", "storage") if emitted else ():
        if emitted["generation"] is not None and (
            emitted[account] is None or abs(emitted[account]) > 1e-6 * abs(emitted["generation"])
        ):
            found.append((f"Traced to {account}", in_tonnes(emitted[account])))
    return found


def ac_facts(summary: dict[str, Any]) -> Facts:
    if not (ac := summary.get("ac")):
        return []
    moved = f"{amount(ac['redispatch_mwh'])} MWh, at most {amount(ac['max_redispatch_mw'])} MW"
    found = [("AC losses", f"{amount(ac['losses_mwh'])} MWh"), ("Output moved", moved)]
    if ac["voltage_margin_pu"] is not None:
        found.append(("Least voltage margin", f"{per_cent(ac['voltage_margin_pu'])} of nominal"))
    if ac["thermal_margin"] is not None:
        found.append(("Least thermal margin", f"{per_cent(ac['thermal_margin'])} of the rating"))
    return found


def repair_facts(summary: dict[str, Any]) -> Facts:
    if not (repaired := summary.get("repaired")):
        return []
    costs = [("Cost", amount(repaired["cost"])), ("Beyond the plan's", amount(repaired["added_cost"], signed=True))]
    return [*costs, *ac_facts({"ac": repaired}), ("CO\u2082 emitted", in_tonnes(repaired["emissions"]["generation"]))]


def status_fact(status: str) -> tuple[str, str]:
    return "Status", f"{STATUS_WORDS[status].capitalize()} ({status})"


def certainty_facts(summary: dict[str, Any]) -> Facts:
    before, found = summary.get("before_repair"), [status_fact(summary["status"])]
    if summary["lower_bound"] is not None:
        found.append(("No plan costs less than", at_least(summary["lower_bound"])))
    if summary["objective"] is not None:
        found.append(("Gap", "unknown" if summary["gap"] is None else per_cent(summary["gap"])))
    if before and before["max_cap_excess"]:
        found.append(("Solver's own dispatch", f"{amount(before['max_cap_excess'])} t/MWh over a cap, then repaired"))
    if summary["seconds"] is not None:
        found.append(("Time", f"{amount(round(summary['seconds']['total'], 1))} s"))
    return found


def facts(summary: dict[str, Any]) -> Facts:
    """All of a summary's headline figures."""
    return cost_facts(summary) + carbon_facts(summary) + ac_facts(summary) + certainty_facts(summary)


def facts_as_html(summary: dict[str, Any]) -> str:
    rows = "".join(f"<tr><th>{escape(name)}</th><td>{escape(text)}</td></tr>" for name, text in facts(summary))
    return f"<p>{escape(summary['message'])}</p><table>{rows}</table>"
