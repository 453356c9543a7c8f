"""The mixing graph's flows as expressions in the variables of PyPSA's model."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr
from linopy import Model

from carbonplan.arrays import Array, totals
from carbonplan.formulation.affine import Affine
from carbonplan.formulation.expressions import expression_of
from carbonplan.graph.build import BRANCHES, CAPACITY
from carbonplan.graph.ports import LINKS, ports_of
from carbonplan.graph.shedding import Shedding, demand_of, shedding_of
from carbonplan.graph.storage import LEVEL
from carbonplan.graph.tables import Tables
from carbonplan.graph.twins import netted_with
from carbonplan.pypsa_support import label_counts


class Decisions:
    """`Readings` from a linopy model, which is to have PyPSA's variables and may have carbonplan's.

    carbonplan's are named ``Carbon-<component>-<quantity>``.
    """

    def __init__(self, tables: Tables, model: Model) -> None:
        self.tables, self.model = tables, model

    def __call__(self, component: str, quantity: str) -> Affine:
        if component in BRANCHES and quantity in ("p0", "p1"):
            flow = self.variable(component, "s") * (1.0 if quantity == "p0" else -1.0)
            return flow + self.variable(component, "loss") * 0.5
        if component in LINKS and quantity != "p":
            return self._port(component, quantity[1:])
        if quantity == "supply":
            return self._supply()
        if quantity == "unserved":
            shed = self.output().totals(self.shedding.bus, len(self.tables.buses))
            return shed[:, self.tables.bus_of("Load")] * self.shedding.share
        if component == "Load":
            return self._input(component, "p_set") + self.shift()
        if quantity == "inflow":
            return self._input(component, quantity)
        if quantity == "opening":
            return self._input(component, f"{LEVEL[component]}_initial")
        return self.variable(component, quantity)

    @cached_property
    def shedding(self) -> Shedding:
        return shedding_of(self.tables, demand_of(self.tables))

    def output(self) -> Affine:
        """MW that each generator puts into its bus's balance."""
        return self.variable("Generator", "p") * self.tables.values("Generator", "sign", 1.0)

    def shift(self) -> Affine:
        """MW by which each load departs from its `p_set`."""
        return self.variable("Load", "more") - self.variable("Load", "less")

    def phase_shift(self, component: str) -> Affine:
        """Each branch's phase shift in radians: a variable where it is optimised."""
        chosen = self.variable(component, "phase_shift")
        given = self.tables.values(component, "phase_shift", 0.0) * (chosen.label < 0).all(axis=-1)
        return (chosen + Affine.of_constant(given)) * np.radians(1.0)

    def capacity(self, component: str) -> Affine:
        """Each asset's capacity at each step: a variable where it is extendable."""
        chosen, given = (
            self.invested(component, CAPACITY[component]),
            self.tables.values(component, CAPACITY[component], 0),
        )
        return chosen + Affine.of_constant(np.where(chosen.label[..., 0] < 0, given, 0.0))

    def invested(self, component: str, quantity: str) -> Affine:
        """A variable that each asset has once for all steps, over (step, asset); zero where the model has none."""
        names = self.tables.names(component)
        label = np.full((self.tables.steps, len(names)), -1)
        for name in {f"{component}-{quantity}", f"Carbon-{component}-{quantity}"} & {*self.model.variables}:
            labels = self.model.variables[name].labels
            label[:, names.get_indexer(labels.indexes["name"])] = labels.to_numpy()
        return Affine.of_variable(label)

    def variable(self, component: str, quantity: str) -> Affine:
        """A variable over (step, asset); zero where the model has none."""
        for name in (f"{component}-{quantity}", f"Carbon-{component}-{quantity}"):
            if name in self.model.variables:
                return Affine.of_variable(self.spread(self.model.variables[name].labels, self.tables.names(component)))
        return Affine.of_constant(np.zeros((self.tables.steps, len(self.tables.names(component)))))

    def spread(self, labels: xr.DataArray, names: pd.Index) -> Array:
        """The labels of a variable or constraint over (step, asset), with -1 for the assets that it leaves out."""
        table = np.full((self.tables.steps, len(names)), -1)
        if labels.size:
            own = labels.transpose(*(dim for dim in ("scenario", "snapshot", "name") if dim in labels.dims))
            table[:, names.get_indexer(labels.indexes["name"])] = own.to_numpy().reshape(self.tables.steps, -1)
        return table

    @property
    def labels(self) -> int:
        """How many labels the model's variables have."""
        return label_counts(self.model)[0]

    def by_label(self, expression: Affine) -> sp.csr_array:
        """An expression's coefficients, with a row for each (step, asset) and a column for each label."""
        return expression.matrix(np.arange(self.labels), self.labels)

    def labelled(self, table: Array, names: pd.Index) -> xr.DataArray:
        """An array over (step, asset) with the model's own coordinates: ([scenario,] snapshot, name)."""
        tables, snapshots = (
            self.tables,
            self.model.parameters.snapshots.to_index().set_names(
                self.tables.snapshots.names if self._stacked else "snapshot"
            ),
        )
        cube = xr.DataArray(table.reshape(tables.repeats, len(snapshots), -1), dims=("scenario", "snapshot", "name"))
        coords = (
            xr.Coordinates.from_pandas_multiindex(snapshots, "snapshot") if self._stacked else {"snapshot": snapshots}
        )
        cube = cube.assign_coords(coords).assign_coords(name=names.rename("name"))
        if tables.scenarios is None:
            return cube[0]
        return cube.assign_coords(scenario=tables.scenarios)

    @property
    def _stacked(self) -> bool:
        return isinstance(self.model.parameters.snapshots.to_index(), pd.MultiIndex)

    def add_variable(
        self,
        component: str,
        quantity: str,
        lower: Array | float,
        upper: Array | float,
        where: Array,
        names: pd.Index | None = None,
    ) -> Affine:
        """A new variable of carbonplan's own, for the pairs in `where` of a step and an asset, or one of `names`."""
        names = self.tables.names(component) if names is None else names
        low, high, mask = (self.labelled(np.broadcast_to(each, where.shape), names) for each in (lower, upper, where))
        variable = self.model.add_variables(low, high, name=f"Carbon-{component}-{quantity}", mask=mask)
        return Affine.of_variable(self.spread(variable.labels, names))

    def add_rows(
        self,
        component: str,
        name: str,
        expression: Affine,
        sense: str,
        limit: Array | float,
        where: Array,
        names: pd.Index | None = None,
    ) -> None:
        """Give the model a constraint of carbonplan's own, for the same pairs."""
        names = self.tables.names(component) if names is None else names
        rhs, mask = (self.labelled(each, names) for each in (limit - expression.constant, where))
        lhs = expression_of(self.model, self.by_label(expression), rhs)
        self.model.add_constraints(lhs, sense, rhs, name=f"Carbon-{component}-{name}", mask=mask)

    def steps_of_labels(self) -> Array:
        """The step of each variable; -1 for one that belongs to no single step, such as a capacity."""
        steps = np.full(self.labels, -1)
        tables = self.tables
        for _, variable in self.model.variables.items():
            labels = variable.labels
            timed = [dim for dim in ("scenario", "snapshot") if dim in labels.dims]
            if labels.size and "snapshot" in timed and np.prod([labels.sizes[d] for d in timed]) == tables.steps:
                table = labels.transpose(*timed, ...).to_numpy().reshape(tables.steps, -1)
                steps[table[table >= 0]] = np.nonzero(table >= 0)[0]
        return steps

    def _input(self, component: str, attribute: str) -> Affine:
        return Affine.of_constant(self.tables.values(component, attribute, 0.0) * self.tables.active(component))

    def _supply(self) -> Affine:
        """A plant stands for all that it is netted with. Shedding is a supply only at a bus where nothing draws."""
        tables, supply, plant_of = self.tables, self.output(), netted_with(self.tables)
        if (plant_of >= 0).any():
            supply = supply.totals(np.where(plant_of >= 0, plant_of, np.arange(len(plant_of))), len(plant_of))
        if self.shedding.generators.any():
            drawing = totals(self.shedding.share, tables.bus_of("Load"), len(tables.buses)) > 0
            supply = supply * ~(self.shedding.generators & drawing[:, self.shedding.bus])
        return supply

    def _port(self, component: str, label: str) -> Affine:
        """Power that a link takes from the bus at one port."""
        port = next(port for port in ports_of(self.tables, component) if port.label == label)
        departure = port.origin.clip(min=0), np.arange(len(port.bus))
        curved = np.isin(departure[1], list(port.curves))
        delivered = self.variable(component, "p")[departure] * (port.rate * ~curved)
        delivered = delivered + self.variable(component, f"p{label}_piecewise")[departure]
        return -delivered * (port.origin >= 0)
