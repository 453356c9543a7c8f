"""Marginal emissions beside finite differences, and their time beside plain OPF's.

    python benchmarks/marginal.py [--samples N]

Each difference re-solves the problem with IPOPT, 0.5 MW up and down, with every flow keeping its direction.
"""

import argparse
import logging
import time
from dataclasses import replace

import numpy as np
import pypsa
from measuring import header, row

import carbonplan as cp
import cases
from carbonplan.clock import Clock
from carbonplan.formulation.build import Formulation
from carbonplan.formulation.flows import parts_of
from carbonplan.formulation.ranges import initial_box
from carbonplan.graph.editing import drop_limits
from carbonplan.nonlinear.complementarity import Complementarity
from carbonplan.planning.solving import solve
from carbonplan.pypsa_support import quiet_pypsa

STEP_MW, AGREE = 0.5, 2e-3


def differences(built: Formulation, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """t/MWh for each of the balance `rows`, upwards and downwards."""
    problem, box = built.problem, initial_box(built.problem)
    program, flows = problem.program, problem.flows
    if problem.limited:
        turning, forward = np.flatnonzero(box.two_way), flows.at(x) >= 0
        ends = np.where(forward, 0.0, -np.inf), np.where(forward, np.inf, 0.0)
        program = program.with_rows(flows.matrix[turning], *((end - flows.constant)[turning] for end in ends))
        box = replace(box, flow_low=np.maximum(box.flow_low, ends[0]), flow_high=np.minimum(box.flow_high, ends[1]))
    program = problem.complements.held(program, x, np.ones(problem.complements.groups, bool))
    unpaired = replace(problem, complements=replace(problem.complements, pairs=0))
    options = {"tol": 1e-10, "acceptable_tol": 1e-8, "bound_relax_factor": 1e-10, "mu_init": 1e-6, "bound_push": 1e-6}
    nlp = (form := Complementarity(unpaired, program, box, x, options | {"mu_strategy": "monotone"})).nlp
    if problem.limited:  # overstating an intensity never pays, and an idle node's equation would be 0 = 0
        first = len(nlp.row_lower) - len(np.unique(problem.balance.row))
        nlp.row_lower[first:], nlp.row_upper[first:] = -np.inf, 1e-9
    nlp.minimise(form.objective)

    def tonnes(at: int, change: float) -> float:
        nlp.row_lower[at] = nlp.row_upper[at] = program.row_upper[at] + change
        answer = nlp.solve(Clock().within(20))
        nlp.row_lower[at] = nlp.row_upper[at] = program.row_upper[at]
        return built.tonnes @ parts_of(flows.at(answer.values[form.x.place])) if answer.converged else np.nan

    base = tonnes(rows[0], 0.0)
    return np.array([[(tonnes(at, change) - base) / change for change in (STEP_MW, -STEP_MW)] for at in rows])


def compare(name: str, n: pypsa.Network, samples: int) -> None:
    finished = solve(n, bound_time=0)
    ours, rows = cp.marginal_emissions(n).to_numpy().ravel(), finished.formulation.dispatch.balance_rows().ravel()
    chosen = np.random.default_rng(0).choice(len(rows), samples, replace=False)
    hours = finished.formulation.dispatch.tables.energy_weight.repeat(len(n.buses))[chosen, None]
    sides = differences(finished.formulation, finished.x, rows[chosen]) / hours
    smooth = abs(sides[:, 0] - sides[:, 1]) < AGREE
    error = abs(ours[chosen] - sides.mean(axis=1))[smooth]
    span = f"{np.nanmin(ours):.2f} to {np.nanmax(ours):.2f}"
    row(name, span, (samples, "d"), (smooth.sum(), "d"), ((error < 1e-3).sum(), "d"), (error.max(initial=0), ".1e"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--samples", type=int, default=30)
    samples = parser.parse_args().samples
    logging.disable(logging.WARNING)
    header(["Case", "Range, t/MWh"], ["Sampled", "Sides agree", "Within 1e-3", "Largest error"])
    for case in ("ieee118_hour", "ieee39_day"):
        for capped in (False, True):
            n = cases.load(case)
            if not capped:
                drop_limits(n)
            compare(f"`{case}` {'with' if capped else 'without'} caps", n, samples)

    header(["`scigrid_de_day`"], ["Plain PyPSA, s", "Marginal emissions, s", "Ratio"])
    n, began = cases.load("scigrid_de_day"), time.time()
    with quiet_pypsa():
        n.optimize(log_to_console=False, include_objective_constant=False, progress=False)
    plain = time.time() - began
    for name in ("solved by PyPSA", "with caps"):
        if name == "with caps":
            cp.optimize(n, bound_time=0)
        began = time.time()
        cp.marginal_emissions(n)
        row(name, (plain, ".1f"), (time.time() - began, ".1f"), ((time.time() - began) / plain, ".1f"))


if __name__ == "__main__":
    main()
