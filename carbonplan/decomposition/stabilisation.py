"""The master's proximal term and step bounds.

A capacity moves by a share of what is built, and never reaches its bound. An asset that is not worth building so stays
a tiny one, whose slopes say what it would earn; at zero they could be anything. A level moves by a share of what its
tank holds, and is penalised mostly for its difference from the level before, so that a whole season can be filled at
once.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array, ratio, sparse, sum_at
from carbonplan.decomposition.layout import Layout
from carbonplan.formulation.program import Program
from carbonplan.search.scales import running_cost

# A capacity's usual size as a share of the demand, for one of median cost; the most that they are together; and how far
# its own cost changes that.
_USUAL, _TOGETHER, _BY_COST = 0.05, 6.0, (0.3, 10.0)
# Shares of that: what a capacity is given when an LP is begun, and under which it is taken for not built in the end.
_SEED, _TRACE = 0.02, 2e-4
# The multiple of it from which the master starts. LPs in which much is missing take far more pivots.
_GENEROUS = 3.0
# Share of what is built that a round keeps at the least, and the multiple that it adds at the most.
_KEPT, _ADDED = 0.35, 2.0
# The step size at the start and at the most, and its factors when a variable goes on, when it turns, and after a null
# step.
_FIRST_STEP, _LARGEST_STEP, _ON, _TURNED, _BAD = 0.6, 30.0, 2.5, 0.7, 0.9
# How much a level itself is held back, beside its difference.
_LEVEL = 0.25
# What a unit of a level or a share is taken to be worth, in running costs.
_LEVEL_VALUE = 0.5
# The factor on that for a local allowance, and for a level near it.
_NEAR_VALUE = 10.0


class Stabilisation:
    """The scale and the step size of each linking variable, and of each difference between a window's two levels."""

    def __init__(self, layout: Layout, tank: Array, opening: Array) -> None:
        problem, program = layout.problem, layout.program
        more = 0, program.columns - len(layout.columns)
        self._layout, self._program, self._shares, self._is_focused = layout, program, layout.shares, False
        self._capacities = layout.capacities & np.isfinite(program.lower)
        self._opening = np.pad(opening[layout.columns], more, constant_values=np.nan)
        self._timed = np.pad(problem.column_step[layout.columns] >= 0, more)

        self.running = running_cost(problem)
        self.demand = _demand(layout)
        costs = program.cost[self._capacities & ~program.integer & (program.cost > 0)]
        self.capital = float(np.median(costs)) if len(costs) else self.running
        self.dear = max(self.capital, self.running)
        self._throughput = self.demand * len(problem.steps) / len(layout)
        self._carried = self._throughput * layout.unit
        self.worth = np.where(
            layout.capacities, program.cost.clip(min=0.05 * self.capital), _LEVEL_VALUE * self.running / layout.unit
        )
        """The money that a unit of each linking variable stands for."""
        usual = min(_USUAL, _TOGETHER / max(len(costs), 1)) * self.demand * (self.capital / self.worth).clip(*_BY_COST)
        self._usual = np.minimum(np.where(layout.capacities, usual, self._carried), program.upper - program.lower)
        self._usual[self._shares] *= 0.1

        self.unit, self._seeds = self._usual.clip(min=1e-9), np.zeros(program.columns)

        tank = np.pad(tank[layout.columns], more, constant_values=-1)
        pairs = np.vstack([_level_pairs(ties.linking, tank) for ties in layout.ties])
        self._tank, self._pairs = tank, pairs
        self._later, each = pairs[:, 1], np.arange(len(pairs))
        self._differences = sparse((len(pairs), program.columns), (each[:, None], pairs, np.array([-1.0, 1.0])))
        self._firmness = np.where(np.isin(np.arange(program.columns), pairs), _LEVEL, 1.0)
        self.restart()

    @property
    def stored(self) -> float:
        """What the tanks can hold before anything is built, as a share of a window's demand."""
        low, high = self._ranges(self.start(built=False))
        _, first = np.unique(self._tank, return_index=True)
        return float(((high - low) / self._carried)[first[self._tank[first] >= 0]].sum())

    def focus(self, near: Array) -> bool:
        """Take the scales for local limits, which have the `near` nodes. Tells whether they are new."""
        if self._is_focused:
            return False
        layout, problem = self._layout, self._layout.problem
        levels = problem.columns_of(np.append(near, False)[problem.arcs.head])[layout.columns]
        own = (np.pad(levels, (0, len(self.worth) - len(levels))) & self._timed) | layout.of_allowances
        self.worth[own] *= _NEAR_VALUE
        self._is_focused = True
        return True

    def restart(self, initial_step: float = 1.0) -> None:
        self._step_size = np.full(self._program.columns + len(self._later), initial_step * _FIRST_STEP)
        self._last = np.zeros(len(self._step_size))

    def start(self, built: bool) -> Array:
        """Linking values with some of everything `built`, or nothing. Cyclic tanks are half full, and shares even."""
        program = self._program
        linking = program.nearest_zero() + _GENEROUS * self._usual * (self._capacities & built)
        linking = linking.clip(program.lower, program.upper)
        low, high = self._ranges(linking)
        middle = np.where(np.isfinite(high - low), (low.clip(-1e300) + high.clip(max=1e300)) / 2, linking)
        levels = np.where(np.isnan(self._opening), middle, self._opening).clip(low, high)
        return self.shared_out(np.where(self._timed, levels, linking))

    def shared_out(self, linking: Array) -> Array:
        """`linking` with what each row that has shares leaves over, or lacks, spread evenly over them."""
        program, count = self._program, self._program.matrix @ self._shares
        limit = np.where(np.isinf(program.row_upper), program.row_lower, program.row_upper)
        even = np.divide(limit - program.matrix @ linking, count, out=np.zeros(program.rows), where=count > 0)
        return linking + self._shares * (even @ program.matrix)

    def seeded(self, linking: Array, initial_step: float, money: float | None) -> Array:
        """`linking` with a little of every capacity: a share of its usual size, or what so much `money` buys of all."""
        usual = self._usual * self._capacities
        share = initial_step * _SEED if money is None else min(money / max(usual @ self.worth, 1e-300), 1.0)
        self._seeds = share * usual
        return np.where(self._capacities, np.maximum(linking, self._program.lower + self._seeds), linking)

    def without_traces(self, linking: Array) -> Array:
        """`linking` without the capacities that are next to nothing, or under their seed and still falling."""
        lower, falling = self._program.lower, self._last[: len(linking)] < 0
        least = np.maximum(_TRACE * self._usual, self._seeds * falling)
        return np.where(self._capacities & (linking - lower < least), lower, linking)

    def damped(self, linking: Array, moves: Array) -> Array:
        """`linking` with all levels of each tank drawn towards rest, by as much as takes its `moves` off its swings."""
        tanks, later = self._tank.max() + 2, self._tank[self._later]
        (moved, swing), rest = np.zeros((2, tanks)), np.nan_to_num(self._opening)
        np.maximum.at(moved, self._tank, abs(moves) * (self._tank >= 0))
        np.maximum.at(swing, later, abs(self._differences @ linking))
        return linking + ratio(moved, np.maximum(swing, moved))[self._tank] * (rest - linking)

    def sampled(self, program: Program, used: Array, weight: float) -> Program:
        """`program` for a sample of windows, which have the `used` columns and each stand for `weight` windows.

        Each ends with the levels that it began with, unless they are a stock's.
        """
        idle, scale = (self._timed | self._shares) & ~used, np.where(self._shares, weight, 1.0)
        program = program.keeping_rows(abs(program.matrix) @ (idle & self._timed) == 0)
        cost = program.cost * np.where(self._timed, weight, 1.0)
        program = replace(program.holding(idle, 0.0), cost=cost, matrix=program.matrix @ sp.diags_array(scale))
        cycles = used[self._pairs].all(axis=1) & np.isnan(self._opening[self._later])
        return program.with_rows(self._differences[cycles], 0.0, 0.0)

    def spread(self, linking: Array, used: Array) -> Array:
        """A sample's linking values for all windows: each tank at its mean level, and the shares even."""
        known, tanks = used & (self._tank >= 0), self._tank.max() + 2
        mean = ratio(sum_at(self._tank[known], linking[known], tanks), np.bincount(self._tank[known], minlength=tanks))
        levels = np.where(np.isnan(self._opening), mean[self._tank], self._opening)
        return np.where(self._timed, levels, np.where(self._shares, self.start(built=False), linking))

    def around(self, linking: Array, program: Program) -> tuple[Program, sp.csr_array]:
        """`program` with the bounds of one round, and the Hessian that holds its step back."""
        low, high = self._ranges(linking)
        size = np.where(self._timed & np.isfinite(high - low), high - low, abs(linking) + self._usual)
        built = np.where(self._capacities, linking - program.lower, 0.0).clip(min=0)
        size = np.where(self._capacities, built, size).clip(min=0) + 1e-4 * self._usual + 1e-9
        lower = program.lower + _KEPT * built
        upper = np.minimum(program.upper, linking + _ADDED * size)
        own, across = np.split(self._step_size, [len(linking)])
        held = sp.diags_array(self._firmness * self.worth / (own * size))
        swing = np.minimum(size, self._carried)[self._later]
        steady = sp.diags_array(self.worth[self._later] / (across * swing))
        hessian = held + self._differences.T @ steady @ self._differences
        return replace(program, lower=np.minimum(lower, upper), upper=upper), hessian

    def serious_step(self, step: Array, as_predicted: bool) -> None:
        """Lengthen the steps of the variables that keep their direction, and shorten those that turn."""
        step = np.append(step, self._differences @ step)
        onward = step * self._last
        self._step_size *= np.select([onward < 0, onward > 0], [_TURNED, _ON if as_predicted else 1], 1)
        self._step_size, self._last = self._step_size.clip(max=_LARGEST_STEP), step

    def null_step(self) -> None:
        self._step_size *= _BAD

    def _ranges(self, linking: Array) -> tuple[Array, Array]:
        """What the tanks can hold with the capacities of `linking`."""
        program = self._program.holding(self._capacities, linking)
        own = program.keeping_rows(abs(program.matrix) @ self._timed > 0)
        return replace(own, cost=np.zeros(len(linking))).implied_bounds()


def _demand(layout: Layout) -> float:
    """MW in a typical step: the constants of its equations, each in the units of its largest term."""
    program = layout.problem.program
    constants = np.where(program.row_lower == program.row_upper, abs(program.row_lower), 0.0)
    constants = ratio(constants, abs(program.matrix).max(axis=1).toarray())
    typical = np.median([constants[places.rows].sum() for places in layout.places])
    return float(typical * len(layout) / len(layout.problem.steps)) or 1.0


def _level_pairs(linking: Array, tank: Array) -> Array:
    levels = linking[tank[linking] >= 0]
    levels = levels[np.argsort(tank[levels], kind="stable")]
    same = tank[levels[1:]] == tank[levels[:-1]]
    return np.column_stack([levels[:-1][same], levels[1:][same]])
