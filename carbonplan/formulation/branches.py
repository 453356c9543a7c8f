"""Lines and transformers that are built or not: the disjunctive form of Kirchhoff's voltage law (Binato et al., 2001).

The angles across a candidate drive its flow plus a *virtual flow*, which enters no balance. That is zero if the
candidate is built, and else free within a big-M from the shortest path between its ends.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import networkx as nx
import numpy as np
import pandas as pd

from carbonplan.arrays import Array, components, times
from carbonplan.errors import InputError, listing
from carbonplan.formulation.affine import Affine
from carbonplan.formulation.decisions import Decisions
from carbonplan.formulation.sites import IS_BUILT
from carbonplan.graph.build import BRANCHES
from carbonplan.graph.candidates import is_candidate
from carbonplan.graph.tables import Tables
from carbonplan.tolerances import IDLE_MW

VIRTUAL = "virtual_flow"


def side_by_side(of: Callable[[str], Affine]) -> Affine:
    """An expression over (step, branch), with the lines first and then the transformers."""
    return Affine.join([of(component) for component in BRANCHES])


def ends_of(tables: Tables) -> tuple[Array, Array]:
    """The bus at which each branch starts, and the one at which it ends, in that order of branches."""
    start, end = (np.concatenate([tables.bus_of(kind, side) for kind in BRANCHES]) for side in ("bus0", "bus1"))
    return start, end


def unbuilt(decisions: Decisions, values: Array) -> dict[str, Array]:
    """For each component, over (step, asset): the candidates that a solution, by label, gives no capacity."""
    return {
        each: is_candidate(decisions.tables, each) & (decisions.capacity(each).at(values) <= IDLE_MW)
        for each in BRANCHES
    }


@dataclass(frozen=True)
class Wires:
    """The lines and then the transformers of one period in one scenario."""

    names: pd.MultiIndex
    start: Array
    end: Array
    active: Array
    candidate: Array
    impedance: Array  # radians for a MW
    shift: Array  # the largest phase shift either way, in radians
    most: Array  # MW
    angle_limit: Array  # radians either way

    @classmethod
    def of(cls, tables: Tables, horizon: int) -> Wires:
        steps = tables.horizon == horizon

        def value(attribute: str, default: float = 0.0) -> Array:
            return np.hstack([tables.values(component, attribute, default)[steps] for component in BRANCHES])

        def joined(of: Callable[[str], Array]) -> Array:
            return np.concatenate([of(component) for component in BRANCHES])

        start, end = ends_of(tables)
        active = joined(lambda each: tables.active(each)[steps][0])
        is_dc = (tables.static("Bus", "carrier") != "AC")[start]
        capacity = np.where(value("s_nom_extendable") != 0, value("s_nom_max", np.inf), value("s_nom"))
        shifts = [value(each) for each in ("phase_shift", "phase_shift_min", "phase_shift_max")]
        limit = np.maximum(abs(value("angle_min", -np.inf)), abs(value("angle_max", np.inf)))
        return cls(
            pd.MultiIndex.from_tuples([(each, name) for each in BRANCHES for name in tables.names(each)], names=[0, 1]),
            start,
            end,
            active,
            joined(lambda each: is_candidate(tables, each)) & active,
            np.where(is_dc, value("r_pu_eff")[0], value("x_pu_eff")[0]),
            np.radians(np.abs(shifts).max(axis=(0, 1))),
            times(capacity, value("s_max_pu", 1.0)).max(axis=0),
            np.radians(np.minimum(limit, np.where(is_dc, np.inf, value("v_ang_max", np.inf))).max(axis=0)),
        )

    def big_m(self, outage: int | None = None) -> Array:
        """The most virtual flow that each candidate needs, with all in service or after an `outage`; 0 for the rest.

        Between islands that only candidates join, a path crosses each island and takes each candidate once at most.
        """
        optional = self.candidate | (np.arange(len(self.start)) == outage)
        drop, firm = times(abs(self.impedance), self.most) + self.shift, self.active & ~optional
        drop = np.minimum(drop, self.angle_limit) if outage is None else drop
        grid, ends = nx.MultiGraph(), np.union1d(self.start[optional], self.end[optional])
        grid.add_nodes_from(ends)
        grid.add_weighted_edges_from(zip(self.start[firm], self.end[firm], drop[firm], strict=True))
        lengths = [nx.single_source_dijkstra_path_length(grid, end) for end in ends]
        apart = np.array([[own.get(end, np.nan) for end in ends] for own in lengths])
        island, (start, end) = (
            np.isnan(apart).argmin(axis=1),
            np.searchsorted(ends, [self.start, self.end])[:, optional],
        )
        joins = island[start] != island[end]
        widths = pd.Series(np.nanmax(apart, axis=1)).groupby(island).max()
        longest = widths[np.union1d(island[start[joins]], island[end[joins]])].sum()
        longest += np.sort(drop[optional][joins])[::-1][: len(widths) - 1].sum()
        big_m = np.zeros(len(optional))
        big_m[optional] = np.where(joins, longest, apart[start, end]) + self.shift[optional]
        big_m = np.divide(big_m, abs(self.impedance), out=np.full(len(big_m), np.inf), where=self.impedance != 0)
        if (unlimited := self.candidate & ~np.isfinite(big_m)).any():
            raise InputError(
                f"{self.named(unlimited)}: a branch that may be left unbuilt needs an impedance, and a path between "
                "its ends over branches with a finite rating, from which its big-M follows"
            )
        return np.where(self.candidate, big_m, 0.0)

    def islands(self, branches: Array) -> Array:
        """A number for each bus, shared by those that the `branches` join."""
        return components(self.start[branches], self.end[branches], max(self.start.max(), self.end.max()) + 1)

    def named(self, which: Array, most: int = 5) -> str:
        return listing((f"{component} {name!r}" for component, name in self.names[which]), most, quoted=False)


def add_candidates(decisions: Decisions) -> None:
    """Let each candidate tie its buses' angles only if it is built."""
    tables = decisions.tables
    if not any(is_candidate(tables, each).any() for each in BRANCHES):
        return
    big_m = np.array([Wires.of(tables, horizon).big_m() for horizon in np.unique(tables.horizon)])[tables.horizon]
    for component, most in zip(BRANCHES, np.hsplit(big_m, [len(tables.names("Line"))]), strict=True):
        if (where := most > 0).any():
            virtual = decisions.add_variable(component, VIRTUAL, -most, most, where)
            built = decisions.invested(component, IS_BUILT)
            for end, sign in (("upper", 1.0), ("lower", -1.0)):
                decisions.add_rows(component, f"{VIRTUAL}_{end}", virtual * sign + built * most, "<=", most, where)
