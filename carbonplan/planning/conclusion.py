"""The end of every run: write the best plan, trace it afresh, and return it only if its limits hold."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from carbonplan.accounting.accounts import Accounts
from carbonplan.accounting.flow import CarbonFlow
from carbonplan.accounting.ledger import check_conserved
from carbonplan.accounting.tracing import trace_graph
from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.credentials import redacted
from carbonplan.errors import InputError
from carbonplan.formulation.dispatch import Dispatch
from carbonplan.formulation.flows import parts_of
from carbonplan.formulation.problem import Problem
from carbonplan.graph.build import CAPACITY
from carbonplan.graph.limits import on_all_emissions
from carbonplan.graph.ports import LINKS
from carbonplan.graph.rules import CARBON
from carbonplan.graph.solved import solved_graph
from carbonplan.proof.guard import is_false
from carbonplan.results.costs import built_capacities, costs_by_carrier
from carbonplan.results.effect import effect_of
from carbonplan.results.periods import periods_of
from carbonplan.results.projects import projects_of
from carbonplan.results.result import Result, Status
from carbonplan.results.words import amount, premium_in_words, shedding_in_words, worst_breach
from carbonplan.results.writing import (
    at_most_shedding,
    output_by_carrier,
    write_dispatch,
    write_intensity,
    write_prices,
)
from carbonplan.routes.baseline import settle_baseline
from carbonplan.routes.record import TIME_LIMIT
from carbonplan.routes.route import Route
from carbonplan.routes.run import Run
from carbonplan.search.incumbent import relative_gap
from carbonplan.search.points import Point
from carbonplan.search.prices import Prices, any_binds
from carbonplan.search.trimming import trimmed
from carbonplan.solvers.backend import Solution
from carbonplan.tolerances import BOUND_TOLERANCE, BUDGET_TOLERANCE, CAP_TOLERANCE

logger = logging.getLogger(__name__)

# Seconds that pricing may take once the time is up.
_PRICING_GRACE = 1.5


def traced(dispatch: Dispatch, storage: Any) -> CarbonFlow:
    """Trace what has been written into the network, reading nothing from the solver."""
    flow = CarbonFlow(Accounts(trace_graph(solved_graph(dispatch.tables, storage))))
    check_conserved(flow.accounts.traced)
    write_intensity(dispatch.tables.network, flow)
    return flow


def conclude(
    route: Route, clock: Clock, write_more: Callable[[], None] = lambda: None, prices: Prices | None = None
) -> Result:
    """The result of a run that must end by `clock`. `write_more` completes the network after a dispatch is written."""
    run, dispatch = route.run, route.run.formulation.dispatch
    run.doing("verifying the plan")

    def write_and_trace(point: Point) -> CarbonFlow:
        values, own = dispatch.by_label(point.x), dispatch.own_rows
        if own is not None and CARBON in run.formulation.quantities:
            carbon = own.values(run.problem, point.intensity, parts_of(run.problem.flows.at(point.x)))
            values[own.labels[own.labels >= 0]] = carbon[own.labels >= 0]
        write_dispatch(dispatch, values, point.cost)
        write_more()
        return traced(dispatch, run.options.storage)

    for untrimmed, plan in _candidates(run):
        began = time.time()
        try:
            flow = write_and_trace(plan)
        except InputError as error:
            if plan is run.best.plans[0]:
                raise
            logger.debug("A plan costing %g cannot be traced and is dropped: %s", plan.cost, error)
            continue
        if flow.accounts.compliance.met and not _broken_own_rows(run, plan, flow):
            run.returned, found = plan, Prices.unknown(run.problem)
            if plan.cost - (least := run.best.plans[-1].cost) > run.options.gap * abs(plan.cost):
                run.note(f"A plan that costs {amount(least)} failed verification, so this is an earlier one.")
            with run.surviving("Pricing"):
                # What follows takes less time than writing the plan did.
                found = prices or _prices(route, untrimmed, clock.within(clock.remaining - (time.time() - began)))
            with run.surviving("Writing the prices"):
                write_prices(run.formulation, flow, found)
            # A window's prices, with the capacities held, leave out what those cost.
            traded = found.rows if prices or route.plain_opf_is_exact else run.uncapped.duals
            return replace(_with_plan(run, plan, flow, found, traded), route=route.name)
        logger.debug("A plan costing %g failed verification and is dropped", plan.cost)
    run.missed = None if run.best.closest is None else write_and_trace(run.best.closest)
    return replace(_without_plan(run, run.missed), route=route.name)


def _candidates(run: Run) -> Iterator[tuple[Point, Point]]:
    """Each plan, the best first, with the form in which it is to be tried: trimmed, and then as it was found."""
    for plan in reversed(run.best.plans):
        if (smaller := _trimmed(run, plan)) is not plan:
            yield plan, smaller
        yield plan, plan


def _trimmed(run: Run, point: Point) -> Point:
    """In AC, the capacities of plants and branches also serve reactive power, which the program does not show."""
    components = CAPACITY if run.options.power_flow == "dc" else (*LINKS, "Store")
    with run.surviving("Sizing the capacities that cost nothing"):
        return trimmed(run.formulation.dispatch, components, run.evaluator, point, run.backend)
    return point


def _broken_own_rows(run: Run, point: Point, flow: CarbonFlow) -> bool:
    """Whether a row of the user's own on carbon fails under `flow`. An idle bus has the intensity it would get."""
    problem, traced = run.problem, flow.intensity.to_numpy().ravel()
    if (own := run.formulation.dispatch.own_rows) is None or not own.used:
        return False
    intensity, parts = point.intensity.copy(), parts_of(problem.flows.at(point.x))
    intensity[: len(traced)] = np.where(np.isnan(traced), intensity[: len(traced)], traced)
    allowances = problem.allowances
    over = allowances.excess(intensity, parts) > BUDGET_TOLERANCE * allowances.size(intensity, parts)
    return bool(over[allowances.hard].any() or (intensity > problem.cap + CAP_TOLERANCE).any())


def _prices(route: Route, plan: Point, clock: Clock) -> Prices:
    run, problem, plain = route.run, route.problem, route.run.uncapped
    if route.plain_opf_is_exact and plain.duals is not None and _has_plain_prices(problem, plan, plain):
        free = Prices(plain.duals, np.zeros(problem.nodes), np.zeros(len(problem.allowances.limit)))
        return at_most_shedding(run.formulation, plan.x, free)
    if not run.priced:
        return Prices.unknown(problem)
    run.doing("prices")
    clock = clock if clock.remaining > _PRICING_GRACE else Clock().within(_PRICING_GRACE)
    prices = route.prices(plan, clock)
    unknown = np.isnan(prices.rows)
    if np.isnan(prices.caps).any() or unknown[route.global_rows].any() or (len(unknown) and unknown.all()):
        cause = "the run ended before they were found" if clock.expired else "their LP was not solved"
        run.note(f"Some prices are NaN: {cause}.")
    return at_most_shedding(run.formulation, plan.x, prices)


def _has_plain_prices(problem: Problem, plan: Point, plain: Solution) -> bool:
    """Whether `plan` costs what plain OPF does, or would but for the search: no limit or discrete choice holds it."""
    if abs(plan.cost - plain.objective) <= 1e-6 * abs(plan.cost):
        return True
    continuous = plain.x is not None and not problem.program.integer.any() and problem.complements.holds(plain.x)
    return continuous and not any_binds(problem, plan)


def _with_plan(run: Run, plan: Point, flow: CarbonFlow, prices: Prices, traded: Array | None) -> Result:
    """The projects buy and sell at the duals that are `traded`, if there are any."""
    dispatch, margin = run.formulation.dispatch, BOUND_TOLERANCE * max(abs(plan.cost), 1.0)
    bound = None if run.best.bound == -np.inf else min(run.best.bound, plan.cost)
    if is_false(run.best.bound, plan.cost, margin):
        bound = None
        run.notes.append(
            f"The solver's bound of {run.best.bound:,.2f} is above the verified cost, so it is wrong and withheld."
        )
    gap = relative_gap(plan.cost, bound)
    settle_baseline(run, plan)
    status: Status = "optimal" if gap is not None and gap <= max(run.options.gap, 1e-9) else "feasible"
    message = "The global constraints on carbon hold" if on_all_emissions(dispatch.tables).any() else "No limit is set"
    if run.formulation.has_limits:
        message = "Every hard limit holds" + " under exact tracing" * run.problem.limited
    message += ", with the rest of the system at its own least cost" * (run.options.grid == "market")
    if gap is not None:
        message += (
            ", and the plan is optimal" if status == "optimal" else f", and the optimum is at most {gap:.2%} cheaper"
        )
    message += "." + shedding_in_words(flow.unserved)
    if flow.unknown_sources:
        run.notes.append(flow.accounts.unknowns.in_words())
        message += " Its emissions are not fully known."
    found = {"objective": plan.cost, "lower_bound": bound, "flow": flow, "built": built_capacities(dispatch, plan.x)}
    with run.surviving("The comparison with plain OPF"):
        plans = {"plan": (plan.x, plan.cost)}
        if run.uncapped.x is not None:
            plain = Point(run.uncapped.x, plan.intensity, np.inf, plan.violation, feasible=False)
            plans["uncapped"] = _trimmed(run, plain).x, run.uncapped.objective
        found["dispatch"] = pd.concat({name: output_by_carrier(dispatch, x) for name, (x, _) in plans.items()}, axis=1)
        costs = {name: costs_by_carrier(dispatch, *each) for name, each in plans.items()}
        found["costs"] = pd.concat(costs, axis=1).fillna(0.0)
        if run.uncapped.x is not None and run.formulation.has_limits:
            added = plan.cost - run.uncapped.objective
            found["effect"] = effect_of(
                run.formulation, run.evaluator, flow, plan.x, plans["uncapped"][0], added, prices
            )
    with run.surviving("The projects' figures"):
        found["projects"] = _projects(run, plan, prices.rows if traded is None else traded, found)
    with run.surviving("The figures by period and scenario"):
        found["periods"] = periods_of(dispatch, plan.x, flow, found["built"])
    if run.planned is not None:
        found["grid_help"] = max(plan.cost - run.planned, 0.0)
    result = _result(run, status, message, flow, **found)
    return replace(result, message=f"{message} {premium_in_words(result.summary())}".strip())


def _projects(run: Run, plan: Point, duals: Array, found: dict[str, Any]) -> pd.DataFrame:
    """Plain OPF is priced by its own duals or, if it has none, as the plan is."""
    known, avoided = run.uncapped, found["effect"].avoided if "effect" in found else np.nan
    own = plan.x, duals
    plain = None if known.x is None else (known.x, duals if known.duals is None else known.duals)
    if not run.formulation.has_limits:
        plain, avoided = own, 0.0
    return projects_of(run.formulation.dispatch, found["flow"], found["built"], own, plain, avoided)


def _without_plan(run: Run, closest: CarbonFlow | None) -> Result:
    settle_baseline(run, None)
    status: Status = "infeasible" if run.best.bound == np.inf else "no_solution"
    if run.uncapped.outcome == "infeasible":
        message = "The network is infeasible even without carbon limits."
        if status != "infeasible":
            message = "The solver finds the network infeasible even without carbon limits, but its proof does not hold."
        if run.formulation.dispatch.shedding_limited:
            message += " No bus may shed more than its loads draw."
    elif status == "infeasible":
        message = "No dispatch can meet the limits."
    elif run.clock.expired:
        message = (
            f"{'The run was interrupted' if run.clock.interrupted else 'The time ran out'} before a plan was found."
        )
    else:
        message = "No plan was found, though none is proved impossible."
    if closest is not None and not closest.accounts.compliance.met:
        message += f" The closest dispatch misses {worst_breach(closest.breaches.query('hard'))}."
    elif closest is not None and run.best.closest is not None and _broken_own_rows(run, run.best.closest, closest):
        message += " The closest dispatch misses a row on carbon from extra_functionality."
    message += "" if closest is None else shedding_in_words(closest.unserved)
    return _result(run, status, message, closest, lower_bound=run.best.bound if np.isfinite(run.best.bound) else None)


def _result(run: Run, status: Status, message: str, checked: CarbonFlow | None, **found: Any) -> Result:
    if run.clock.interrupted:
        run.notes.append("The run was interrupted.")
    options, plain = redacted(asdict(run.options)), run.uncapped
    options |= options.pop("model")
    if (snapshots := options.get("snapshots")) is not None:
        options["snapshots"] = {"first": snapshots[0], "last": snapshots[-1], "count": len(snapshots)}
    if checked is not None:
        found |= {"breaches": checked.breaches, "max_cap_excess": checked.accounts.compliance.max_cap_excess}
    is_bounded = plain.x is not None and plain.bound > -np.inf
    return Result(
        status,
        message,
        options,
        run.seconds | {"total": time.time() - run.started},
        uncapped_objective=None if plain.x is None else plain.objective,
        uncapped_lower_bound=min(plain.bound, plain.objective) if is_bounded else None,
        before_repair=run.before_repair,
        model_size=run.model_size,
        history=pd.DataFrame(map(asdict, run.history), columns=["stage", "seconds", "objective", "lower_bound"]),
        notes=(*run.formulation.dispatch.notes, *run.notes),
        interrupted=run.clock.interrupted,
        timed_out=(run.clock.expired or run.record.stopped == TIME_LIMIT) and not run.clock.interrupted,
        **found,
    )
