"""PyPSA's own model of a network, with carbonplan's decisions and costs added to it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from linopy import breakpoints

from carbonplan.arrays import Array
from carbonplan.formulation.affine import Affine
from carbonplan.formulation.decisions import Decisions
from carbonplan.formulation.flexibility import add_load_shifting
from carbonplan.formulation.problem import Either
from carbonplan.formulation.program import Program
from carbonplan.formulation.pypsa_model import create_model
from carbonplan.formulation.sites import add_sites
from carbonplan.graph import carriers
from carbonplan.graph.build import BRANCHES
from carbonplan.graph.curves import curves
from carbonplan.graph.tables import Tables

if TYPE_CHECKING:
    from pypsa import Network

ExtraFunctionality = Callable[[Any, pd.Index], None]


class Dispatch:
    """The linear part of the problem. It builds PyPSA's model on `network`, which it therefore changes.

    With `ac`, branch losses and shunt power become free variables and the DC flow equations are
    left out, for the AC equations to take their place.
    """

    def __init__(
        self,
        network: Network,
        extra_functionality: ExtraFunctionality | None = None,
        model_options: Mapping[str, Any] | None = None,
        ac: bool = False,
    ) -> None:
        self.model = model = create_model(network, dict(model_options or {}))
        self.tables = tables = Tables(network)
        self.decisions = decisions = Decisions(tables, model)
        add_load_shifting(decisions)
        add_sites(tables, model)
        _add_fuel_curves(decisions)
        _add_shunts(decisions, ac)
        if ac:
            _free_the_flows(decisions)
        if extra_functionality is not None:
            extra_functionality(network, model.parameters.snapshots.to_index())
        if len(model.variables.sos):
            model.apply_sos_reformulation()

        self.column_labels: Array = model.variables.label_index.vlabels
        self._column_of: Array = model.variables.label_index.label_to_pos
        self.column_step: Array = decisions.steps_of_labels()[self.column_labels]
        self.row_labels: Array = model.constraints.label_index.clabels
        program = self._with_own_costs(self._with_own_injections(Program.from_linopy(model), ac))
        self.either = self._either(program)
        priced = self.rows_of(lambda name: name.endswith("nodal_balance") or name.startswith("GlobalConstraint"))
        if not ac:
            program = self._with_angle_limits(program)
        self.program, kept = program.without_bound_rows(np.pad(priced, (0, program.rows - len(priced))))
        self.row_labels = self.row_labels[kept[: len(priced)]]

    def matrix(self, expression: Affine) -> sp.csr_array:
        """An expression's coefficients on the program's columns."""
        return expression.matrix(self._column_of, len(self.column_labels))

    def columns(self, component: str, quantity: str) -> Array:
        """A variable's columns over (step, asset); -1 where it has none."""
        label = self.decisions.variable(component, quantity).label
        return np.where(label >= 0, self._column_of[label], -1).max(axis=-1, initial=-1)

    def by_label(self, x: Array) -> Array:
        """Values of the program's columns, in the places of their linopy labels."""
        values = np.full(len(self._column_of), np.nan)
        values[self.column_labels] = x
        return values

    def carried_over(self, source: Dispatch, x: Array, otherwise: Array) -> Array:
        """The values `x` of another model of this network, for each variable that has the same shape there."""
        known, values = source.by_label(x), self.by_label(otherwise)
        for name, variable in self.model.variables.items():
            if name in source.model.variables and source.model.variables[name].shape == variable.shape:
                given, wanted = source.model.variables[name].labels.to_numpy(), variable.labels.to_numpy()
                both = (given >= 0) & (wanted >= 0)
                values[wanted[both]] = known[given[both]]
        return values[self.column_labels]

    def rows_of(self, chosen: Callable[[str], bool]) -> Array:
        """Which rows belong to the constraints whose names are `chosen`."""
        rows = np.zeros(len(self.row_labels), bool)
        for name, constraint in self.model.constraints.items():
            if chosen(name):
                rows |= (constraint.range[0] <= self.row_labels) & (self.row_labels < constraint.range[1])
        return rows

    def _with_own_injections(self, program: Program, ac: bool) -> Program:
        """Enter shifted load, shunts and AC losses in PyPSA's nodal balances."""
        tables, decisions = self.tables, self.decisions
        injections = [
            ("Load", "bus", decisions.shift() * tables.values("Load", "sign")),
            ("ShuntImpedance", "bus", decisions("ShuntImpedance", "p") * tables.values("ShuntImpedance", "sign")),
        ]
        if ac:
            ends = [(component, end) for component in BRANCHES for end in ("bus0", "bus1")]
            injections += [(component, end, decisions.variable(component, "loss") * -0.5) for component, end in ends]
        label = np.full((tables.steps, len(tables.buses)), -1)
        for name, constraint in self.model.constraints.items():
            if name.endswith("nodal_balance"):
                label = np.maximum(label, decisions.spread(constraint.labels, tables.buses))

        matrix = program.matrix
        for component, end, injection in injections:
            entries, own = self.matrix(injection).tocoo(), label[:, tables.bus_of(component, end)].ravel()
            balanced = own[entries.row] >= 0
            row = np.searchsorted(self.row_labels, own[entries.row[balanced]])
            matrix = matrix + sp.csr_array((entries.data[balanced], (row, entries.col[balanced])), matrix.shape)
        return replace(program, matrix=matrix)

    def _with_own_costs(self, program: Program) -> Program:
        """Add the costs of storage throughput and of shifted load, and the generators' constant terms."""
        tables, variable = self.tables, self.decisions.variable
        weight = tables.cost_weight[:, None]
        throughput = variable("StorageUnit", "p_store") + variable("StorageUnit", "p_dispatch")
        charges = [
            throughput * (tables.values("StorageUnit", "throughput_cost", 0.0) * weight),
            variable("Load", "less") * (tables.values("Load", "shift_cost", 0.0) * weight),
        ]
        cost = program.cost + sum(self.matrix(charge).sum(axis=0) for charge in charges)
        constant = tables.values("Generator", "constant_cost", 0.0) * tables.active("Generator") * weight
        return replace(program, cost=cost, offset=float(constant.sum()))

    def _with_angle_limits(self, program: Program) -> Program:
        """Add `angle_min` and `angle_max`, the limits that PyPSA's symmetric `v_ang_max` cannot express."""
        tables, decisions = self.tables, self.decisions
        for component in BRANCHES:
            low, high = (np.radians(tables.values(component, f"angle_{end}")) for end in ("min", "max"))
            if (given := (np.isfinite(low) | np.isfinite(high)) & tables.active(component)).any():
                reactance = tables.values(component, "x_pu_eff")
                size = abs(reactance).clip(min=1e-12)
                across = (decisions.variable(component, "s") * reactance + decisions.phase_shift(component)) * (
                    1 / size
                )
                ends = np.nan_to_num(low, nan=-np.inf, neginf=-np.inf), np.nan_to_num(high, nan=np.inf, posinf=np.inf)
                program = program.with_rows(
                    self.matrix(across)[given.ravel()], *((end / size - across.constant)[given] for end in ends)
                )
        return program

    def _either(self, program: Program) -> Either:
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
        return Either(
            sp.vstack([alone, segment_matrix], format="csr"),
            np.append(np.zeros(alone.shape[0]), -program.row_lower[segments]),
            np.concatenate(groups),
            len(paired) + len(losses),
            len(paired),
        )


def _add_fuel_curves(decisions: Decisions) -> None:
    """Tie fuel to output for the generators whose emissions follow a piecewise efficiency."""
    tables, model = decisions.tables, decisions.model
    curved = carriers.burns_on_a_curve(tables) & tables.active("Generator").any(axis=0)
    if not curved.any():
        return
    output = model["Generator-p"].sel(name=tables.names("Generator")[curved])
    fuel = model.add_variables(lower=0, coords=output.coords, name="Carbon-Generator-fuel", mask=output.mask)
    for name in output.indexes["name"]:
        curve = curves(tables, "Generator", "efficiency")[name]
        dispatch, burnt = curve.dispatch, curve.fuel
        if dispatch[0] > 0:  # a committable unit is also off
            dispatch, burnt = np.append(0.0, dispatch), np.append(0.0, burnt)
        model.add_piecewise_formulation(
            (fuel.sel(name=[name]), breakpoints(burnt.tolist())),
            (output.sel(name=[name]), breakpoints(dispatch.tolist())),
            name=f"Carbon-fuel_curve-{name}",
            method="incremental",
        )


def _add_shunts(decisions: Decisions, ac: bool) -> None:
    """PyPSA's optimiser ignores shunts. Those marked `dc_load` draw their power at nominal voltage, as in MATPOWER."""
    tables = decisions.tables
    nominal = tables.values("Bus", "v_nom")[:, tables.bus_of("ShuntImpedance")]
    drawn = tables.values("ShuntImpedance", "g", 0.0) * nominal**2 * tables.active("ShuntImpedance")
    if ac and drawn.any():
        lower, upper = np.where(drawn > 0, 0.0, -np.inf), np.where(drawn > 0, np.inf, 0.0)
        decisions.add_variable("ShuntImpedance", "p", lower, upper, drawn != 0)
    elif (drawn := drawn * (tables.values("ShuntImpedance", "dc_load", 0.0) != 0)).any():
        decisions.add_variable("ShuntImpedance", "p", drawn, drawn, drawn != 0)


def _free_the_flows(decisions: Decisions) -> None:
    model = decisions.model
    for name in [name for name in model.constraints if name.startswith("Kirchhoff") or "-v_ang-" in name]:
        model.remove_constraints(name)
    for component in BRANCHES:
        if (active := decisions.tables.active(component)).any():
            decisions.add_variable(component, "loss", -np.inf, np.inf, active)
