"""Typical prices and costs of a problem, so that no setting depends on a currency."""

from __future__ import annotations

import numpy as np

from carbonplan.arrays import Array
from carbonplan.formulation.problem import Problem

# The share of the cost from which a premium is large, and the least factor on the tolerances for a smaller one.
_LARGE_PREMIUM, _FINEST = 0.1, 0.02


def typical_price(problem: Problem, x: Array | None = None) -> float:
    """Money per tonne on this network's scale, so that no setting depends on a currency: cost over emissions at `x`."""
    program, emission = problem.program, problem.linear_emission
    tonnes = abs(emission[emission != 0])
    by_unit = running_cost(problem) / np.median(tonnes) if len(tonnes) else 1.0
    if x is None:
        return float(by_unit)
    overall = abs(program.value(x) - program.offset) / max(abs(float(emission @ x)), 1e-9)
    return float(np.clip(overall, by_unit / 4, by_unit * 20))


def running_cost(problem: Problem) -> float:
    """The typical cost of a MW for a step. Token costs and shedding, far from any fuel's, may be most of them."""
    cost = abs(problem.program.cost) * (problem.column_step >= 0)
    running, fuels = cost[cost > 0], cost[(cost > 0) & (problem.linear_emission != 0)]
    if len(fuels):
        fuel = np.quantile(fuels, 0.5, method="lower")
        running = running[(running > fuel / 200) & (running < fuel * 50)]
    return float(np.median(running)) if len(running) else 1.0


def precision(cost: float, baseline: float) -> float:
    """The factor on a tolerance that is a share of `cost`: 1, or less where the premium over `baseline` is small."""
    return float(np.clip((cost - baseline) / (_LARGE_PREMIUM * abs(cost) + 1e-300), _FINEST, 1.0))
