"""The LPs over a whole horizon, and the interface of the two methods that solve them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from uuid import uuid4

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.search.points import Evaluator, Point
from carbonplan.search.strategy import Context, Effort
from carbonplan.solvers.backend import Solution


@dataclass(frozen=True, eq=False)
class Lp:
    """Describes an LP, which is built where it is solved. Given a dispatch `x`, it keeps that one's integers."""

    title: str
    x: Array | None = field(default=None, kw_only=True)
    name: str = field(default_factory=lambda: uuid4().hex, kw_only=True)  # kept where only its margins change

    @property
    def is_relaxation(self) -> bool:
        """Whether every plan is one of its solutions, at no higher cost."""
        return isinstance(self, Relaxed) or (isinstance(self, Plain) and not self.carbon_price and self.x is None)


@dataclass(frozen=True, eq=False)
class Plain(Lp):
    """The problem without its limits, under a price on each tonne generated."""

    carbon_price: float = 0.0


@dataclass(frozen=True, eq=False)
class CleanOnly(Lp):
    """The restriction without the sources above the `dirtiest` factor."""

    dirtiest: float


@dataclass(frozen=True, eq=False)
class Linearised(Lp):
    """The problem linearised about `x` and the `centre` intensities. Only intensities have a trust region.

    With a `radius` of 0 they are pinned, and the carbon rows never understate. The LP is then a restriction.
    """

    centre: Array
    low: Array
    high: Array
    radius: float = 0.0
    penalty: float = np.inf  # per tonne over a hard limit, where the LP is solved whole
    is_soft: bool = False  # whether that is a price to be paid, in either method
    margin: Array | float = 0.0  # the tonnes of each allowance that it leaves unused
    overdraft: float = 1.0  # the factor on the price at which a subproblem may take more than its share of one
    remote: Array | None = None  # the nodes whose intensities it takes as given
    near: Array | None = None  # under local limits, the nodes whose power is worth far more than the grid's
    held: Array | None = None  # the columns that Benders' master keeps as in `x`, where they are known to be good
    border_price: float = 0.0  # per tonne that one subproblem passes on to the next


@dataclass(frozen=True, eq=False)
class Relaxed(Lp):
    """The `pooled` relaxation, or else McCormick's on the first ranges."""

    pooled: bool


PLAIN, POOLED, MCCORMICK = Plain("plain OPF"), Relaxed("pooled relaxation", True), Relaxed("McCormick's LP", False)


class HorizonLp(ABC):
    """Solves such LPs for one problem."""

    def __init__(self, evaluator: Evaluator, context: Context) -> None:
        self.problem, self.evaluator, self.context = evaluator.problem, evaluator, context

    @abstractmethod
    def solve(self, lp: Lp, clock: Clock, effort: Effort, start: Point | None = None) -> Solution:
        """A dispatch that may miss its rows a little, its objective and duals. A `start` may speed that up."""

    @abstractmethod
    def exact(self, lp: Lp, clock: Clock) -> Point | None:
        """A dispatch that meets every row and complementarity of `lp`, with whole integers; None if none is found."""

    @abstractmethod
    def bound(self, lp: Relaxed, clock: Clock, effort: Effort, plan: Point | None) -> float:
        """A lower bound on the cost of every plan, from a relaxation."""

    @abstractmethod
    def first_plan(self, clock: Clock) -> Point | None:
        """A plan from one of a few restrictions, if any has a solution. It is seldom a cheap one."""

    @abstractmethod
    def refutes(self, clock: Clock) -> bool:
        """Whether the pooled relaxation is proved to have no solution."""
