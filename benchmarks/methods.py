"""Run the methods side by side, each in a process of its own, and print Markdown tables.

    python benchmarks/methods.py [CASE ...] [--time-limit S] [--bounds S,S]

`pypsa` is plain OPF. `exact` is the paper's method, without a bound. `scip` is the model of the global method with no
plan to start from and no tightening. With `--bounds`, only `auto` runs, for its gap after each of those bound times.
"""

import argparse
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pypsa
from measuring import alone, header, row

import carbonplan as cp
import cases
from carbonplan.clock import Clock
from carbonplan.formulation.build import formulate
from carbonplan.formulation.dispatch import Dispatch
from carbonplan.formulation.ranges import initial_box
from carbonplan.formulation.relaxation import Relaxer
from carbonplan.pypsa_support import quiet_pypsa
from carbonplan.search.points import Evaluator
from carbonplan.solvers.spatial import solve_exactly

CASES = ["ieee14_hour", "ieee39_hour", "ieee118_hour", "ieee300_hour", "pegase1354_hour", "ieee39_day", "ieee39_plan"]
CASES += ["scigrid_de_day"]
PEERS = ["exact", "scip", "pypsa"]

Plans = list[tuple[float, float]]  # seconds and cost


def untightened_scip(n: pypsa.Network, time_limit: float) -> tuple[Plans, float | None]:
    began, clock = time.time(), Clock().within(time_limit)
    built = formulate(Dispatch(n), "water_tank", 0.0)
    box = initial_box(built.problem)
    solution = solve_exactly(Relaxer(built.problem).build(box), "scip", {}, None, 1e-4, clock)
    plans = []
    if solution.x is not None:
        intensity, throughput = Evaluator(built.problem).traced(solution.x[: built.problem.program.columns])
        if (intensity <= built.problem.cap + 1e-5)[throughput > 1e-4].all():
            plans.append((time.time() - began, solution.objective))
    return plans, solution.bound if np.isfinite(solution.bound) else None


def measure(case: str, method: str, **options: Any) -> dict[str, Any]:
    n, optimize = cases.load(case), cp.optimize
    began, plans, bound, plain = time.time(), [], None, None
    with quiet_pypsa():
        if method == "pypsa":
            n.optimize(log_to_console=False, include_objective_constant=False, progress=False)
            plain = n.objective
        elif method == "scip":
            plans, bound = untightened_scip(n, options["time_limit"])
        else:
            result = optimize(n, method, **{"bound_time": 0} | options)
            plans = result.history.dropna(subset="objective")[["seconds", "objective"]].to_numpy().tolist()
            bound, plain = result.lower_bound, result.uncapped_objective
            method += " (by repair)" * (bool(plans) and any("repaired" in note for note in result.notes))
    return {"method": method, "seconds": time.time() - began, "plans": plans, "bound": bound, "plain": plain}


def beside_peers(names: list[str], time_limit: float = 60) -> None:
    """`auto` has both cores. The others use one, and run two at a time."""
    with ThreadPoolExecutor(2) as cores:
        peers = {
            (case, peer): cores.submit(alone, partial(measure, case, peer, time_limit=time_limit))
            for case in names
            for peer in PEERS
        }
    header(["Case", "Method"], ["First plan, s", "Total, s", "Cost", "Over best known", "Peak MB"])
    for case in names:
        best = cases.best_known(case)
        for run in (alone(measure, case, "auto"), *(peers[case, peer].result() for peer in PEERS)):
            first, cost = (run["plans"][0][0], run["plans"][-1][1]) if run["plans"] else (None, None)
            shown = run["plain"] if run["method"] == "pypsa" else cost
            times = (first, ".1f"), (run["seconds"], ".1f")
            costs = (shown, ",.0f") if shown else "no plan", (cost / best - 1 if cost and best else None, "+z.2%")
            row(f"`{case}`" * (run["method"] == "auto"), run["method"], *times, *costs, (run["megabytes"], ",.0f"))


def gaps(names: list[str], bound_times: list[float]) -> None:
    header(["Case"], ["Plain OPF's gap", *(f"`--bound-time {each:g}`" for each in bound_times)])
    for case in names:
        runs = [alone(partial(measure, case, "auto", bound_time=each)) for each in bound_times]
        bounds = [(runs[0]["plain"], runs[0]), *((run["bound"], run) for run in runs)]
        row(f"`{case}`", *((1 - bound / run["plans"][-1][1], "z.1%") for bound, run in bounds))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--time-limit", type=float, default=60, help="for the peers")
    parser.add_argument("--bounds", type=lambda text: [float(each) for each in text.split(",")])
    arguments = parser.parse_args()
    if arguments.bounds:
        gaps(arguments.cases, arguments.bounds)
    else:
        beside_peers(arguments.cases, arguments.time_limit)
