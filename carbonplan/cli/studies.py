"""The commands that make many runs: compare, sweep, site, evaluate and alternatives."""

from __future__ import annotations

import time
from argparse import Namespace
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import carbonplan as cp
from carbonplan.cli.outcome import Outcome, Show, given_options, loaded, question_of
from carbonplan.credentials import redacted
from carbonplan.errors import InputError, listing
from carbonplan.graph.editing import cap_load_buses
from carbonplan.graph.rules import CAP, CLEAN_SHARE
from carbonplan.io.networks import locate
from carbonplan.report import follow_up_story, study_story
from carbonplan.report.asked import stated
from carbonplan.report.story import Story
from carbonplan.results.result import summary_of
from carbonplan.results.words import counted, per_cent
from carbonplan.studies.evaluation import LIMIT_COLUMNS
from carbonplan.studies.siting import OF_A_CAMPUS, SitingStudy

if TYPE_CHECKING:
    from pypsa import Network

MAX_SWEEP_STEPS = 10_000


def _study(arguments: Namespace, show: Show) -> dict[str, Any]:
    return given_options(arguments) | {
        "folder": arguments.output,
        "progress": lambda done, of: show(f"{done} of {of} runs done"),
    }


def _tabulated(arguments: Namespace, table: pd.DataFrame, name: str, story: Story) -> Outcome:
    if (table["status"] == "error").all():
        raise InputError(table["message"].iloc[0])
    status, notes = study_story.status_of(table, operated=name == "evaluation"), study_story.notes_on(table)
    seconds = {"search": None, "bound": None, "total": time.time() - arguments.started}
    options = redacted(given_options(arguments))
    summary = summary_of(status=status, message=story.headline, seconds=seconds, options=options, notes=notes)
    return Outcome(summary, status in ("feasible", "limits_broken"), story, {name: table})


def compare(n: Network, arguments: Namespace, show: Show) -> Outcome:
    table = cp.compare(n, **_study(arguments, show))
    question = question_of(n, arguments, ["Each method is to find the cheapest plan."])
    outcome = _tabulated(arguments, table, "compare", study_story.of_comparison(table, question))
    return replace(outcome, tables=outcome.tables | {"history": pd.DataFrame(table.attrs["history"])})


def sweep(n: Network, arguments: Namespace, show: Show) -> Outcome:
    by_cap, values = arguments.clean_share is None, _swept(arguments)
    table = cp.sweep(n, values if by_cap else None, clean_share=None if by_cap else values, **_study(arguments, show))
    if by_cap:
        cap_load_buses(n, np.inf)  # the sweep's caps took the place of theirs
        swept = f"Each bus with a load: carbon intensity of at most {stated(CAP, min(values), max(values))}"
    else:
        swept = f"Energy from clean sources: at least {stated(CLEAN_SHARE, min(values), max(values))}"
    swept += f", tried at {counted(len(table), 'value')}."
    question = question_of(n, arguments, [swept], lambda limit: by_cap or limit.rule != CLEAN_SHARE)
    return _tabulated(arguments, table, "sweep", study_story.of_sweep(table, question, given_options(arguments)))


def _swept(arguments: Namespace) -> list[float]:
    listed, ends = [share for each in arguments.clean_share or () for share in each], (arguments.first, arguments.last)
    if ends.count(None) != (2 if listed else 0):
        raise InputError("sweep takes either --from and --to, or a list such as --clean-share 0.8,0.9,1")
    if not 2 <= arguments.steps <= MAX_SWEEP_STEPS:
        raise InputError(f"--steps must be from 2 to {MAX_SWEEP_STEPS:,}, not {arguments.steps}")
    return listed or np.linspace(*ends, arguments.steps).tolist()


def site(n: Network, arguments: Namespace, show: Show) -> Outcome:
    buses = None if arguments.buses is None else [bus for bus in arguments.buses.split(",") if bus.strip()]
    names = ("load", "profile", "shift_max_pu", "budget", "clean_share", "averaging", *OF_A_CAMPUS)
    given = {name: getattr(arguments, name) for name in names}
    options = _study(arguments, show)
    running = [options.pop(name, None) for name in ("folder", "workers", "scheduler", "progress")]
    study = SitingStudy(n, buses, options, cap=arguments.site_cap, **given)
    table = study.ranked(arguments.top, *running)
    limits = (
        (arguments.site_cap, "{:g} t/MWh"),
        (arguments.budget, "{:,g} t"),
        (arguments.clean_share, "a clean share of {:g}"),
        (arguments.matched_share, "a matched share of {:g}"),
    )
    under = [each if isinstance(each, str) else form.format(each) for each, form in limits if each is not None]
    wanted = f"{arguments.load:,g} MW under {' and '.join(under)}"
    new = f"A new load of {wanted}, tried at {counted(len(table), 'bus')}."
    new += f" It follows the profile in {arguments.profile}." if arguments.profile else ""
    if arguments.shift_max_pu:
        new += f" It may move {per_cent(arguments.shift_max_pu)} of its demand within each day."
    new += f" Its cap is a mean over each {arguments.averaging}." if arguments.averaging else ""
    if (campus := study.campus) is not None:
        new += f" It may import {campus.connection:,g} MW and export {campus.export:,g} MW."
        new += f" It makes hydrogen at an efficiency of {per_cent(campus.efficiency)}." if campus.efficiency else ""
        new += f" It may build {listing((each.name for each in campus.candidates), 10)}." * bool(campus.candidates)
    tell = study_story.of_sites if campus is None else study_story.of_campuses
    outcome = _tabulated(
        arguments, table, "sites", tell(table, question_of(n, arguments, [new]), study.options, n, wanted)
    )
    best = None if arguments.output is None else study.at_best_site(table)
    return replace(outcome, more={} if best is None else {"site": best})


def evaluate(n: Network, arguments: Namespace, show: Show) -> Outcome:
    cases = {case: loaded(locate(case), arguments) for case in arguments.cases}
    table = cp.evaluate(n, cases or None, penalty=arguments.penalty, **_study(arguments, show))
    asked = f"The capacities chosen in {str(arguments.case)!r} are operated in {counted(len(table), 'case')}."
    story = follow_up_story.of_evaluation(table, question_of(n, arguments, [asked]))
    outcome = _tabulated(arguments, table, "evaluation", story)
    limits = pd.DataFrame(table.attrs["limits"], columns=LIMIT_COLUMNS)
    return replace(outcome, tables=outcome.tables | {"evaluation_limits": limits})


def alternatives(n: Network, arguments: Namespace, show: Show) -> Outcome:
    choices = None if arguments.choices is None else [each.strip() for each in arguments.choices.split(",")]
    table = cp.alternatives(n, arguments.slack, of=arguments.of, choices=choices, **_study(arguments, show))
    within = f"{per_cent(arguments.slack)} of the cheapest plan's {arguments.of}"
    question = question_of(n, arguments, [f"Plans within {within} that build the least and the most of each kind."])
    return _tabulated(arguments, table, "alternatives", follow_up_story.of_alternatives(table, question, within))
