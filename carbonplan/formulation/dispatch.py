"""PyPSA's own model of a network with carbonplan's decisions and costs added to it, and then its matrices."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from carbonplan.arrays import INDEX, Array
from carbonplan.formulation import additions, global_constraints
from carbonplan.formulation.affine import Affine
from carbonplan.formulation.carrying import Carried, carry_on
from carbonplan.formulation.decisions import Decisions
from carbonplan.formulation.directions import offer_directions, tie_directions
from carbonplan.formulation.expressions import total_of
from carbonplan.formulation.flexibility import add_load_shifting, limit_shedding
from carbonplan.formulation.kirchhoff import add_voltage_law
from carbonplan.formulation.matching import MATCHED_SHARE_ROWS, add_matching
from carbonplan.formulation.outages import add_outage_limits, left_out
from carbonplan.formulation.own_rows import OwnRows, add_carbon_variables, uses_carbon_variables
from carbonplan.formulation.problem import Complementarities
from carbonplan.formulation.program import Program
from carbonplan.formulation.pypsa_model import create_model
from carbonplan.formulation.sites import add_sites
from carbonplan.graph.build import BRANCHES
from carbonplan.graph.checks import refuse_all
from carbonplan.graph.limits import read_limits
from carbonplan.graph.storage import LEVEL, chain_of
from carbonplan.graph.tables import Tables
from carbonplan.pypsa_support import label_counts, labels_in_matrices

if TYPE_CHECKING:
    from pypsa import Network

ExtraFunctionality = Callable[[Any, pd.Index], None]


class Dispatch:
    """The linear part of the problem. It builds PyPSA's model on `network`, which it therefore changes.

    With `ac`, branch losses and shunt power become free variables and the DC flow equations are
    left out, for the AC equations to take their place.
    """

    program: Program

    def __init__(
        self,
        network: Network,
        extra_functionality: ExtraFunctionality | None = None,
        model_options: Mapping[str, Any] | None = None,
        ac: bool = False,
        carried: Sequence[Carried] = (),
    ) -> None:
        options = dict(model_options or {})
        self.all_duals = bool(options.pop("assign_all_duals", False)) and not ac
        outages, cycles = options.pop("branch_outages", None), options.pop("cycle_basis_method", "bfs-refined")
        self.model = model = create_model(network, options)
        self.tables = tables = Tables(network, options.get("snapshots"))
        self.notes = left_out(tables, outages)
        self.decisions = decisions = Decisions(tables, model)
        for each in carried:
            carry_on(decisions, each)
        add_load_shifting(decisions)
        add_sites(tables, model)
        add_matching(decisions)
        additions.add_fuel_curves(decisions)
        additions.add_shunts(decisions, ac)
        if ac:
            additions.free_the_flows(decisions)
        else:
            additions.add_angle_limits(decisions)
            add_voltage_law(decisions, cycles)
            add_outage_limits(decisions, outages)
        additions.add_injections(decisions, ac)
        held = global_constraints.count_every_factor(decisions)
        if extra_functionality is not None:
            network.determine_network_topology()  # as PyPSA has by then
            add_carbon_variables(decisions)
            offer_directions(decisions)
            extra_functionality(network, model.parameters.snapshots.to_index())
            tie_directions(decisions)
        self.shedding_limited = bool(decisions.shedding.generators.any()) and (
            bool(read_limits(tables)) or uses_carbon_variables(model)
        )
        if self.shedding_limited:
            limit_shedding(decisions)
        additions.add_running_costs(decisions)
        self.constants: dict[str, float] = {}  # by the variable, fixed at 1, that carries each in the objective
        ignored = global_constraints.enforce_the_rest(decisions, held)
        refuse_all(() if ac else ignored)  # AC follows a DC plan, and a check of one has no extra_functionality
        if len(model.variables.sos):
            model.apply_sos_reformulation()
        self._read_matrices()
        hourly = np.hstack(
            [tables.values(each, "constant_cost", 0.0) * tables.active(each) for each in ("Generator", "Link")]
        )
        self.charge("constant_cost", np.zeros(self.program.columns), float(tables.cost_weight @ hourly.sum(axis=1)))

    def charge(self, name: str, cost: Array, constant: float) -> None:
        """Add to the objective, of the model and of its matrices alike."""
        model, program = self.model, self.program
        self.program = replace(program, cost=program.cost + cost, offset=program.offset + constant)
        if cost.any():
            priced = sp.csr_array((cost, self.column_labels, [0, len(cost)]))
            model.objective = model.objective.expression + total_of(model, priced)
        if constant:  # linopy's objective cannot have one
            one, self.constants[f"Carbon-{name}"] = model.add_variables(1, 1, name=f"Carbon-{name}"), constant
            model.objective = model.objective.expression + constant * one

    def matrix(self, expression: Affine) -> sp.csr_array:
        """An expression's coefficients on the program's columns."""
        return expression.matrix(self._column_of, len(self.column_labels))

    def columns(self, component: str, quantity: str) -> Array:
        """A variable's columns over (step, asset); -1 where it has none."""
        label = self.decisions.variable(component, quantity).label
        return np.where(label >= 0, self._column_of[label], -1).max(axis=-1, initial=-1)

    def owners(self, of_assets: Mapping[str, Array]) -> Array:
        """For each column, the number that its asset has in `of_assets`; -1 if it is no such asset's."""
        owner = np.full(label_counts(self.model)[0] + 1, -1)
        for name, variable in self.model.variables.items():
            component, labels = name.removeprefix("Carbon-").partition("-")[0], variable.labels
            if component in of_assets and "name" in labels.indexes:
                own = np.append(of_assets[component], -1)[
                    self.tables.names(component).get_indexer(labels.indexes["name"])
                ]
                owner[labels.transpose(..., "name").to_numpy()] = own
        return owner[self.column_labels]

    def name_of(self, column: int) -> str:
        """A column's variable and its place there, in words."""
        name, place = self.model.variables.get_label_position(int(self.column_labels[column]))
        return f"{name} ({', '.join(map(str, place.values()))})"

    def levels(self) -> tuple[Array, Array]:
        """For each column that is a level, a number for its tank, else -1. For a stock also its opening, else NaN.

        A stock is a store that is not cyclic, such as a fuel's or the atmosphere's.
        """
        tank, opening = np.full(self.program.columns, -1), np.full(self.program.columns, np.nan)
        for component, level in LEVEL.items():
            columns, chain = self.columns(component, level), chain_of(self.tables, component)
            (step, asset), first = np.nonzero(columns >= 0), tank.max() + 1
            tank[columns[step, asset]] = first + asset * self.tables.repeats + self.tables.scenario[step]
            initial = self.tables.values(component, f"{level}_initial", 0.0)[0]
            opening[columns[step, asset]] = np.where(
                chain.cyclic[step, asset] | (component != "Store"), np.nan, initial[asset]
            )
        return tank, opening

    def by_label(self, x: Array) -> Array:
        """Values of the program's columns, in the places of their linopy labels."""
        values = np.full(label_counts(self.model)[0], np.nan)
        values[len(self._column_of) :] = 1.0  # the constants that were charged
        values[self.column_labels] = x
        return values

    def by_name(self, x: Array) -> dict[str, Array]:
        """The values `x` for each variable, in its own shape, with NaN where it is masked."""
        values = np.append(self.by_label(x), np.nan)
        return {name: values[variable.labels.to_numpy()] for name, variable in self.model.variables.items()}

    def from_names(self, plan: Mapping[str, Array], otherwise: Array) -> Array:
        """A plan of another model of this network, `by_name`, for each variable that has the same shape there."""
        values = self.by_label(otherwise)
        for name, variable in self.model.variables.items():
            if name in plan and plan[name].shape == variable.shape:
                labels = variable.labels.to_numpy()
                known = (labels >= 0) & ~np.isnan(plan[name])
                values[labels[known]] = plan[name][known]
        return values[self.column_labels]

    def balance_rows(self) -> Array:
        """The row of each bus's balance, over (step, bus); -1 where it has none."""
        label = np.full((self.tables.steps, len(self.tables.buses)), -1)
        for name, constraint in self.model.constraints.items():
            if name.endswith("nodal_balance"):
                label = np.maximum(label, self.decisions.spread(constraint.labels, self.tables.buses))
        return pd.Index(self.row_labels).get_indexer(label.ravel()).reshape(label.shape)

    def rows_of(self, chosen: Callable[[str], bool]) -> Array:
        """Which rows belong to the constraints whose names are `chosen`."""
        rows = np.zeros(len(self.row_labels), bool)
        for name, constraint in self.model.constraints.items():
            if chosen(name):
                rows |= (constraint.range[0] <= self.row_labels) & (self.row_labels < constraint.range[1])
        return rows

    def _read_matrices(self) -> None:
        program = Program.from_linopy(self.model)
        self.own_rows, program, self.column_labels, self.row_labels = OwnRows.taken_from(
            self.decisions, program, *labels_in_matrices(self.model)
        )
        self._column_of = np.full(label_counts(self.model)[0], -1, INDEX)
        self._column_of[self.column_labels] = np.arange(program.columns)
        self.column_step: Array = self.decisions.steps_of_labels()[self.column_labels].astype(INDEX)
        self.complements = self._complements(program)
        priced = self.rows_of(
            lambda name: (
                name.endswith(("nodal_balance", MATCHED_SHARE_ROWS)) or global_constraints.is_global_constraint(name)
            )
        )
        self.program, kept = program.without_bound_rows(priced | self.all_duals)
        self.row_labels = self.row_labels[kept]

    def _complements(self, program: Program) -> Complementarities:
        """No charging while discharging (Chen et al., eq. ES:comple), and no loss above its curve."""
        charge, discharge = self.columns("StorageUnit", "p_store"), self.columns("StorageUnit", "p_dispatch")
        paired = np.column_stack([charge[charge >= 0], discharge[charge >= 0]])
        segments = self.rows_of(lambda name: "-loss_tangents" in name or "-loss_secants" in name)
        segment_matrix = program.matrix[segments]
        losses = np.concatenate([self.columns(component, "loss").ravel() for component in BRANCHES])
        losses = losses[(losses >= 0) & segments.any()]
        alone = sp.eye_array(program.columns, format="csr")[np.append(paired.ravel(), losses)]
        groups = [np.arange(paired.size) // 2, len(paired) + np.arange(len(losses))]
        groups.append(len(paired) + segment_matrix[:, losses].indices)
        return Complementarities(
            sp.vstack([alone, segment_matrix], format="csr"),
            np.append(np.zeros(alone.shape[0]), -program.row_lower[segments]),
            np.concatenate(groups),
            len(paired) + len(losses),
            len(paired),
        )
