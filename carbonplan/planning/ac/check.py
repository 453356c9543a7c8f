"""`verify_ac`: does a DC plan survive AC power flow?"""

from __future__ import annotations

import time
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

import casadi
import numpy as np
import pandas as pd
import scipy.sparse as sp

from carbonplan.accounting.flow import CarbonFlow, trace
from carbonplan.arrays import Array, ratio
from carbonplan.choices import StorageModel
from carbonplan.clock import Clock
from carbonplan.formulation.dispatch import Dispatch
from carbonplan.formulation.program import Program
from carbonplan.graph.electrical import Grid, read_grid
from carbonplan.graph.limits import read_limits
from carbonplan.graph.mixing import Readings
from carbonplan.graph.record import storage_of
from carbonplan.graph.solved import Results
from carbonplan.graph.sources import check_sources
from carbonplan.graph.tables import Tables
from carbonplan.nonlinear.ac import PowerFlow
from carbonplan.nonlinear.nlp import Nlp, typical_size, why_none
from carbonplan.planning.ac.writing import write_ac
from carbonplan.planning.conclusion import traced
from carbonplan.planning.preparation import working_copy
from carbonplan.planning.recorded import SET_POINTS, recorded_plan
from carbonplan.pypsa_support import quiet_pypsa
from carbonplan.results.result import listed_breaches, summary_of
from carbonplan.results.words import facts_as_html
from carbonplan.results.writing import clear_results, write_dispatch
from carbonplan.routes.options import Options
from carbonplan.solvers.highs import HighsSession
from carbonplan.tolerances import IDLE_MW

if TYPE_CHECKING:
    from pypsa import Network


@dataclass(frozen=True, repr=False)
class ACCheck:
    """The outcome of `carbonplan.verify_ac`. Without an AC point the tables are empty and the rest None.

    Attributes
    ----------
    status
        ``feasible``: an AC point that meets every hard limit. ``limits_broken``: one that does not.
        ``no_solution``: IPOPT found none.
    network
        A copy of the network at the AC point.
    flow
        Its carbon flow, with losses.
    redispatch
        MW by which each generator departs from the plan in each snapshot.
    voltage_margin
        Per unit to each bus's nearer limit, at the worst snapshot.
    thermal_margin
        The unused share of each branch's rating, at the worst snapshot.
    breaches
        Each carbon limit that the AC point exceeds, and by how much.
    """

    status: Literal["feasible", "limits_broken", "no_solution"]
    message: str
    seconds: float
    options: dict[str, Any]
    network: Network | None = None
    flow: CarbonFlow | None = None
    losses_mwh: float | None = None
    redispatch: pd.DataFrame = field(default_factory=pd.DataFrame)
    voltage_margin: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))
    thermal_margin: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))
    breaches: pd.DataFrame = field(default_factory=pd.DataFrame)

    def summary(self) -> dict[str, Any]:
        """The contents of ``summary.json``."""
        known: dict[str, Any] = {"status": self.status, "message": self.message, "options": self.options}
        known["seconds"] = {"search": None, "bound": None, "total": self.seconds}
        if self.flow is not None:
            moved = self.redispatch.abs().to_numpy()
            known["max_cap_excess"], known["emissions"] = (
                self.flow.accounts.compliance.max_cap_excess,
                self.flow.emissions.to_dict(),
            )
            known["unserved"] = self.flow.unserved
            known["ac"] = {
                "losses_mwh": self.losses_mwh,
                "redispatch_mwh": self.flow.accounts.tables.energy_weight @ moved.sum(axis=1),
                "max_redispatch_mw": moved.max(initial=0.0),
                "voltage_margin_pu": self.voltage_margin.min(),
                "thermal_margin": self.thermal_margin.min(),
            }
        return summary_of(**known, breaches=listed_breaches(self.breaches))

    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables of the output folder, by name: `ledger`, `redispatch` and `breaches`, if there is an AC point."""
        if self.flow is None:
            return {}
        moved = self.redispatch.reset_index(allow_duplicates=True)
        return {"ledger": self.flow.ledger(), "redispatch": moved, "breaches": self.breaches}

    def __repr__(self) -> str:
        return f"ACCheck(status={self.status!r}, losses_mwh={self.losses_mwh!r}, breaches={len(self.breaches)})"

    def _repr_html_(self) -> str:
        return facts_as_html(self.summary())


def verify_ac(n: Network, storage: StorageModel | None = None, *, time_limit: float | None = None) -> ACCheck:
    """Find the AC-feasible point closest to the plan in `n`, and trace it with its losses. `n` is not changed.

    Closest is the least sum of squared changes in dispatch. Capacities, commitment, loads, shedding and
    whether each storage unit charges or discharges are held. The carbon limits are checked, not imposed.
    The `storage` model is by default the plan's own.
    """
    storage = storage or storage_of(n)
    options, started = Options.of(storage=storage, time_limit=time_limit), time.time()
    clock, used = Clock().within(options.time_limit), {"storage": storage, "time_limit": time_limit}
    with quiet_pypsa(), clock.catching_interrupts():
        planned = trace(n, storage).accounts.tables
        network = working_copy(n)
        if read_limits(planned):
            check_sources(planned, storage)
        if not n.is_solved:  # a power flow's set-points are its plan, not constraints
            generators = network.components["Generator"]
            generators.static["p_set"], generators.dynamic["p_set"] = np.nan, generators.dynamic["p_set"].iloc[:, :0]
        part = planned.snapshots if len(planned.snapshots) < len(network.snapshots) else None
        model = {"multi_investment_periods": planned.by_period, "snapshots": part}
        dispatch = Dispatch(network, model_options=model, ac=True)
        grid, recorded = read_grid(dispatch.tables), Results(planned)
        program, plan = _holding_the_plan(dispatch, recorded, clock)

        nlp, base = Nlp(), typical_size(plan)
        x = nlp.add_program(program, plan, base)
        flow = PowerFlow(nlp, x, dispatch, grid, base)
        movable = np.isin(np.arange(program.columns), np.hstack([dispatch.columns(*each) for each in SET_POINTS]))
        nlp.minimise(casadi.sumsqr((x.symbols - plan) * (movable / base * 10)))
        answer = nlp.solve(clock)
        if not answer.converged:
            message = f"{why_none(answer, clock)}."
            return ACCheck("no_solution", message, time.time() - started, used)

        found = answer.values[x.place]
        write_dispatch(dispatch, dispatch.by_label(found), dispatch.program.value(found))
        write_ac(flow, answer.values)
        carbon = traced(dispatch, storage)
        if part is not None:
            clear_results(network, network.snapshots[~network.snapshots.isin(part)])
    broken = int(carbon.breaches["hard"].sum())
    message = (
        f"At the closest AC point {broken:,} hard limits are broken."
        if broken
        else "The closest AC point meets every hard limit."
    )
    measured = _measure(dispatch.tables, grid, recorded)
    status: Any = "limits_broken" if broken else "feasible"
    return ACCheck(status, message, time.time() - started, used, network, carbon, breaches=carbon.breaches, **measured)


def _holding_the_plan(dispatch: Dispatch, recorded: Results, clock: Clock) -> tuple[Program, Array]:
    """The linear model with what must not change held, and the plan as values of its columns."""
    plan, held = recorded_plan(dispatch, recorded)
    program, plan = dispatch.program, np.nan_to_num(plan)
    pairs = dispatch.complements.storage_columns
    idle = pairs[(plan[pairs] < IDLE_MW) | (plan[pairs] < plan[pairs[:, ::-1]])]
    plan[idle], held[idle] = 0.0, True
    shed = dispatch.columns("Generator", "p")[:, dispatch.decisions.shedding.generators]
    held[shed[shed >= 0]] = True  # or the losses would be met by power that does not exist

    program = replace(program, lower=np.where(held, plan, program.lower), upper=np.where(held, plan, program.upper))
    if program.integer.any():  # start-ups, module counts and pieces of curves follow from what is held
        session = HighsSession()
        session.load(_nearest(program, plan))
        if (completed := session.solve(clock, gap=1e-3).x) is not None:
            plan = np.where(program.integer, completed[: program.columns], plan)
        program = program.holding_integers(plan)
    return program, plan


def _nearest(program: Program, plan: Array) -> Program:
    """Minimise the distance to the non-zero entries of `plan`."""
    known = np.flatnonzero(plan)
    free = replace(program, cost=np.zeros(program.columns), curvature=np.zeros(program.columns))
    each = sp.eye_array(len(known))
    rows = sp.hstack([sp.eye_array(program.columns, format="csr")[known], each, -each])
    return free.with_columns(np.ones(2 * len(known)), 0.0, np.inf).with_rows(rows, plan[known], plan[known])


def _measure(tables: Tables, grid: Grid, planned: Readings) -> dict[str, Any]:
    """Losses, redispatch and margins of the AC point that is written in `tables`."""
    found, lost, margins = Results(tables), np.zeros(tables.steps), {}
    for component in (branches.component for branches in grid.branches):
        lost += (found(component, "p0") + found(component, "p1")).sum(axis=1)
        loading = np.max([np.hypot(found(component, f"p{end}"), found(component, f"q{end}")) for end in (0, 1)], axis=0)
        rating = tables.values(component, "s_nom_opt") * tables.values(component, "s_max_pu")
        margins[component] = pd.Series(1 - ratio(loading, rating).max(axis=0), tables.names(component))
    voltage = found("Bus", "v_mag_pu")
    room = np.where(grid.wired, np.minimum(voltage - grid.voltage_low, grid.voltage_high - voltage), np.inf).min(axis=0)
    return {
        "losses_mwh": float(tables.energy_weight @ (lost + found("ShuntImpedance", "p").sum(axis=1))),
        "redispatch": pd.DataFrame(
            found("Generator", "p") - planned("Generator", "p"), tables.index, tables.names("Generator")
        ),
        "voltage_margin": pd.Series(room, tables.buses)[np.isfinite(room)],
        "thermal_margin": pd.concat(margins, names=["component"]) if margins else pd.Series(dtype=float),
    }
