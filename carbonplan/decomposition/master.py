"""The master: what the windows' cuts say about the links."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array, ratio, sparse, sum_at
from carbonplan.clock import Clock
from carbonplan.decomposition.layout import Layout
from carbonplan.decomposition.pieces import Cut
from carbonplan.formulation.program import Program
from carbonplan.solvers.backend import Backend, Solution
from carbonplan.solvers.barrier import with_piqp
from carbonplan.solvers.certificate import dual_bound
from carbonplan.solvers.convex import solve_convex

# Rounds after which a cut that no step has leant on is dropped.
_IDLE_ROUNDS = 6
# The share of the cost that is the unit of money, and the accuracy and the iterations of the interior point method.
_MONEY, _GAP, _ITERATIONS = 1e-5, 1e-5, 50
# Taking a capacity away to meet a row counts for this many times as much as adding it.
_RELUCTANCE = 10.0
_MILP_SECONDS, _SIMPLEX_SECONDS = 30.0, 3.0
# Multiples of the move that one cut needs: beyond which a limit is left out, and under which a move is noise.
_FAR, _NOISE = 1e4, 1e-5


@dataclass
class Plane:
    """A window's cut, as a function of all links: ``constant + slope @ links[at]``."""

    window: int
    at: Array
    slope: Array
    constant: float
    duals: Array | None
    idle: int = 0
    weight: float = 0.0  # in the last solution

    @classmethod
    def of(cls, layout: Layout, window: int, links: Array, cut: Cut) -> Plane:
        at = layout.ties[window].links
        assert cut.slope is not None
        used = cut.slope != 0
        return cls(window, at[used], cut.slope[used], cut.bound - float(cut.slope @ links[at]), cut.duals)

    def value(self, links: Array) -> float:
        return self.constant + float(self.slope @ links[self.at])


class Master:
    """The `program` on the links, with each window's cost as the highest of its cuts. That never overstates it."""

    def __init__(self, layout: Layout, program: Program, windows: Array) -> None:
        self.layout, self.program, self.windows = layout, program, windows
        self._planes: list[Plane] = []

    def add(self, links: Array, cuts: Mapping[int, Cut]) -> None:
        known = dict(zip(self.windows.tolist(), self._costs(links), strict=True))
        for window, cut in cuts.items():
            if cut.bound > known[window] + 1e-7 * abs(cut.bound):
                self._planes.append(Plane.of(self.layout, window, links, cut))

    def value(self, links: Array) -> float:
        return self.program.value(links) + float(self._costs(links).sum())

    def step(self, centre: Array, within: Program, hessian: sp.csr_array, cost: float) -> Array:
        """The links that are best when a step from `centre`, which has about that `cost`, is held back by `hessian`."""
        money = _MONEY * max(abs(cost), 1e-9)
        unit = np.sqrt(money / hessian.diagonal())
        model, free = self._about(centre, within, unit, money)
        scaled = (sp.diags_array(unit) @ hessian @ sp.diags_array(unit) / money).tocsr()[free][:, free]
        curvature = sp.block_diag([scaled, sp.csr_array((len(self.windows),) * 2)]) + sp.diags_array(
            2 * model.curvature
        )
        _, z, _ = self._solve(model, curvature)
        for plane in self._planes:
            plane.idle = 0 if plane.weight > 1e-4 else plane.idle + 1
        self._planes = [plane for plane in self._planes if plane.idle <= _IDLE_ROUNDS]
        links = centre.copy()
        links[free] += unit[free] * z[: free.sum()]
        return links.clip(within.lower, within.upper)

    def bound(self, centre: Array, unit: Array, cost: float, backend: Backend) -> float:
        """The least that the cuts allow anywhere, worked out from the duals."""
        money = _MONEY * max(abs(cost), 1e-9)
        if self.value(centre) == -np.inf:
            return -np.inf
        centre = np.where(self.program.lower == self.program.upper, self.program.lower, centre)
        model, _ = self._about(centre, self.program, unit, money)
        solved, z, duals = self._solve(model, None)
        if solved:
            return self.value(centre) + money * dual_bound(model, duals, z)
        # Early cuts may fall without end, and shares that nobody needs leave no interior point to converge to.
        found = solve_convex(backend(), model.relaxed(), Clock().within(_SIMPLEX_SECONDS), _GAP)
        return -np.inf if found.x is None else self.value(centre) + money * found.bound

    def whole(self, centre: Array, unit: Array, cost: float, backend: Backend, clock: Clock) -> Solution:
        """The cheapest links under the cuts in which the integers are whole."""
        money, integer = _MONEY * max(abs(cost), 1e-9), self.program.integer
        centre, unit = np.where(integer, 0.0, centre), np.where(integer, 1.0, unit)
        model, free = self._about(centre, self.program, unit, money)
        model = replace(model, integer=np.pad(integer[free], (0, len(self.windows))), offset=self.value(centre) / money)
        found = solve_convex(backend(), model, clock.within(_MILP_SECONDS), 1e-4)
        if found.x is None:
            return replace(found, bound=found.bound * money)
        centre[free] += unit[free] * found.x[: free.sum()]
        return Solution(found.outcome, centre, found.objective * money, found.bound * money)

    def duals(self) -> Array:
        """The windows' duals, mixed as their cuts were in the last solution."""
        duals = np.zeros(self.layout.whole.program.rows)
        for plane in self._planes:
            duals[self.layout.places[plane.window].rows] += plane.weight * np.asarray(plane.duals)
        return duals

    def _costs(self, links: Array) -> Array:
        costs = np.full(len(self.windows), -np.inf)
        np.maximum.at(costs, self._windows, [plane.value(links) for plane in self._planes])
        return costs

    @property
    def _windows(self) -> Array:
        """The place of each plane's window among `windows`."""
        return np.searchsorted(self.windows, [plane.window for plane in self._planes])

    def _about(self, centre: Array, program: Program, unit: Array, money: float) -> tuple[Program, Array]:
        """The model in steps of `unit` from `centre`, then each window's change in cost. Also the links that it has."""
        free = ~self.layout.loose & (program.lower < program.upper)
        to_links, windows = sp.diags_array(unit, format="csr")[:, free], len(self.windows)
        lower, upper = (((end - centre) / unit)[free] for end in (program.lower, program.upper))
        slopes = replace(program, cost=program.cost + 2 * program.curvature * centre)
        model = slopes.in_terms_of(to_links, centre, lower, upper)
        model = replace(
            model, cost=model.cost / money, curvature=(program.curvature * unit**2)[free] / money, offset=0.0
        )
        model = model.keeping_rows(np.diff(model.matrix.indptr) > 0).with_columns(np.ones(windows), -np.inf, np.inf)
        cuts, constant = _stacked(self._planes, program.columns)
        own = sparse((len(constant), windows), (np.arange(len(constant)), self._windows, 1.0))
        below = (constant + cuts @ centre - self._costs(centre)[self._windows]) / money
        return model.with_rows(sp.hstack([-cuts @ to_links / money, own]), below, np.inf), free

    def _solve(self, model: Program, hessian: sp.sparray | None) -> tuple[bool, Array, Array]:
        size = 1 / abs(model.matrix).max(axis=1).toarray().clip(min=1e-12)
        scaled = vars(model) | {"row_lower": model.row_lower * size, "row_upper": model.row_upper * size}
        status, z, duals = with_piqp(
            sp.csr_array(sp.diags_array(size) @ model.matrix), scaled, _GAP, hessian, _ITERATIONS
        )
        z, duals = np.nan_to_num(z), np.nan_to_num(duals) * size
        weights = duals[len(duals) - len(self._planes) :]
        weights[:] = weights.clip(min=1e-15)
        weights /= sum_at(self._windows, weights, len(self.windows))[self._windows]
        for plane, weight in zip(self._planes, weights, strict=True):
            plane.weight = weight
        return status == "solved", z, duals


def nearest(
    program: Program, links: Array, worth: Array, backend: Backend, clock: Clock, planes: list[Plane]
) -> Solution:
    """The links nearest to `links`, by what they are `worth`, that meet `program` and leave no plane above zero."""
    cuts, constant = _stacked(planes, program.columns)
    links, each = links.clip(program.lower, program.upper), sp.eye_array(program.columns, format="csr")
    moves = sp.hstack([each, -each], format="csr")
    room = np.append(program.upper - links, links - program.lower)
    model = program.with_rows(cuts, -np.inf, -constant).in_terms_of(moves, links, np.zeros(len(room)), room)
    session = backend()
    session.load(replace(model, cost=np.append(worth, worth * np.where(program.cost > 0, _RELUCTANCE, 1)), offset=0.0))
    found = session.solve(clock)
    return found if found.x is None else replace(found, x=(links + moves @ found.x).clip(program.lower, program.upper))


def evenly(program: Program, links: Array, unit: Array, planes: list[Plane]) -> Array:
    """Links about as `nearest` has them, but by the sum of the squared moves, in `unit`s. Or `links`, if that fails.

    A cut adds up the misses of many tanks, and moving one level by all of them would only make a larger miss.
    """
    cuts, constant = _stacked(planes, program.columns)
    free = (abs(cuts).sum(axis=0) > 0) & (program.lower < program.upper)
    lengths = np.sqrt(cuts.power(2) @ (unit * free) ** 2)
    if (distance := ratio(constant + cuts @ links, lengths).max(initial=0.0)) <= 0:
        return links
    unit = unit * distance
    lower, upper = (((end - links) / unit)[free] for end in (program.lower, program.upper))
    to_links = sp.diags_array(unit, format="csr")[:, free]
    model = program.with_rows(cuts, -np.inf, -constant).in_terms_of(to_links, links, lower, upper)
    model = model.keeping_rows(np.diff(model.matrix.indptr) > 0)
    size = 1 / abs(model.matrix).max(axis=1).toarray().clip(min=1e-300)
    limits = {"row_lower": model.row_lower * size, "row_upper": model.row_upper * size, "lower": lower, "upper": upper}
    given = {name: np.where(abs(limit) > _FAR, np.copysign(np.inf, limit), limit) for name, limit in limits.items()}
    kept = np.isfinite(given["row_lower"]) | np.isfinite(given["row_upper"])
    given |= {
        "row_lower": given["row_lower"][kept],
        "row_upper": given["row_upper"][kept],
        "cost": np.zeros(len(lower)),
    }
    matrix = sp.csr_array(sp.diags_array(size) @ model.matrix)[kept]
    status, z, _ = with_piqp(matrix, given, _GAP, sp.eye_array(len(lower)), _ITERATIONS)
    return links + to_links @ np.where(abs(z) > _NOISE, z, 0.0) if status == "solved" else links


def _stacked(planes: list[Plane], links: int) -> tuple[sp.csr_array, Array]:
    starts = np.cumsum([0, *(len(plane.at) for plane in planes)])
    slopes, at = (
        np.concatenate([[], *(plane.slope for plane in planes)]),
        np.concatenate([[], *(plane.at for plane in planes)]),
    )
    matrix = sp.csr_array((slopes, at.astype(int), starts), (len(planes), links))
    return matrix, np.array([plane.constant for plane in planes])
