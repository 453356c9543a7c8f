"""Run the methods side by side, each in a process of its own, and print a Markdown table.

    python benchmarks/methods.py [CASE ...] [--methods pypsa,auto,exact,scip] [--bound-time S] [--time-limit S]

`pypsa` is plain OPF. `exact` is the paper's method, without a bound. `scip` is the model of the global
method with no plan to start from and no tightening. Times include building the model.
"""

import argparse
import logging
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pypsa

import carbonplan as cp
import cases
from carbonplan.clock import Clock
from carbonplan.formulation.build import formulate
from carbonplan.formulation.dispatch import Dispatch
from carbonplan.formulation.ranges import initial_box
from carbonplan.formulation.relaxation import Relaxer
from carbonplan.pypsa_support import quiet_pypsa
from carbonplan.search.points import Judge
from carbonplan.solvers.spatial import solve_exactly

CASES = ["ieee14_hour", "ieee39_hour", "ieee118_hour", "ieee300_hour", "pegase1354_hour", "ieee39_day", "ieee39_plan"]
CASES += ["scigrid_de_day", "ieee39_day*10"]

Plans = list[tuple[float, float]]  # seconds and cost


def untightened_scip(n: pypsa.Network, time_limit: float) -> tuple[Plans, float | None]:
    began, clock = time.time(), Clock().within(time_limit)
    built = formulate(Dispatch(n), "water_tank", 0.0)
    box = initial_box(built.problem)
    solution = solve_exactly(Relaxer(built.problem).build(box), "scip", {}, None, 1e-4, clock)
    plans = []
    if solution.x is not None:
        intensity, throughput = Judge(built.problem).traced(solution.x[: built.problem.program.columns])
        if (intensity <= built.problem.cap + 1e-5)[throughput > 1e-4].all():
            plans.append((time.time() - began, solution.objective))
    return plans, solution.bound if np.isfinite(solution.bound) else None


def measure(case: str, method: str, bound_time: float, time_limit: float | None) -> list[str]:
    logging.disable(logging.WARNING)
    n, optimize = cases.load(case), cp.optimize
    began, plans, bound, cost = time.time(), [], None, None
    with quiet_pypsa():
        if method == "pypsa":
            n.optimize(log_to_console=False, include_objective_constant=False, progress=False)
            cost = n.objective
        elif method == "scip":
            plans, bound = untightened_scip(n, time_limit or 60)
        else:
            result = optimize(n, method, bound_time=bound_time if method == "auto" else 0, time_limit=time_limit)
            plans = result.history.dropna(subset="objective")[["seconds", "objective"]].to_numpy().tolist()
            bound = result.lower_bound if method == "auto" else None
            method += " (repaired)" * any("repaired" in note for note in result.notes)
    seconds, best, cost = time.time() - began, cases.best_known(case), plans[-1][1] if plans else cost
    near = [at for at, found in plans if best and found <= 1.005 * best]
    figures = [
        (plans[0][0] if plans else None, ".1f"),
        (near[0] if near else None, ".1f"),
        (seconds, ".1f"),
        (cost, ",.0f"),
        (cost / best - 1 if plans and best else None, "+.2%"),
        (bound, ",.0f"),
        (1 - bound / cost if bound and plans else None, ".2%"),
        (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, ",.0f"),
    ]
    return [case, method, *("-" if value is None else format(value, form) for value, form in figures)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--methods", default="pypsa,auto,exact,scip")
    parser.add_argument("--bound-time", type=float, default=0)
    parser.add_argument("--time-limit", type=float, default=60, help="0 for none")
    arguments = parser.parse_args()
    times = "First plan, s | Within 0.5 %, s | Total, s"
    print(f"| Case | Method | {times} | Cost | Over best known | Bound | Gap | Peak MB |")
    print("|---|---|" + "--:|" * 8)
    for case in arguments.cases:
        for method in arguments.methods.split(","):
            with ProcessPoolExecutor(1, get_context("spawn")) as process:
                row = process.submit(measure, case, method, arguments.bound_time, arguments.time_limit or None).result()
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
