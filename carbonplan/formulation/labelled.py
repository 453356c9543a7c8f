"""The `binary` model in linopy: each family of the relaxation's columns and rows, over snapshots and assets' names."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr

from carbonplan.arrays import Array, grouped, sparse
from carbonplan.formulation.build import Formulation
from carbonplan.formulation.envelopes import Family
from carbonplan.formulation.expressions import expression_of, total_of
from carbonplan.formulation.own_rows import RATE
from carbonplan.formulation.relaxation import Relaxation, Relaxer
from carbonplan.graph.mixing import NOWHERE
from carbonplan.graph.rules import CAP, CARBON, UNCLEAN
from carbonplan.pypsa_support import label_counts

# Tangents of each quadratic cost. They are off by at most 1/65,000 of what it adds over its whole range.
_TANGENTS = 129

_PREFIX, _SOFT = {CARBON: "Carbon", UNCLEAN: "Unclean"}, {CAP: "soft_cap"}


class Labelled:
    """Adds a relaxation to the linopy model of its formulation.

    Each column belongs to an asset at a step, and has a *stem* such as ``Carbon-Line``. A family of columns or rows
    is about other columns, and becomes one variable or constraint for each stem among those.
    """

    def __init__(self, formulation: Formulation, relaxer: Relaxer, relaxation: Relaxation) -> None:
        self._dispatch, self._relaxer, self._program = formulation.dispatch, relaxer, relaxation.program
        self._decisions, self.model = self._dispatch.decisions, self._dispatch.model
        size, program = relaxation.program.columns, relaxation.program
        self._stems: dict[tuple[str, str], int] = {}
        self._stem, self._step, self._asset = (np.full(size, -1) for _ in range(3))
        self.label: Array = np.pad(
            self._dispatch.column_labels, (0, size - formulation.problem.program.columns), constant_values=-1
        )
        """Each column's variable; -1 for a constant."""
        self.first_row = label_counts(self.model)[1]
        self._place_owners(formulation)
        # The constant flow, directions that are ruled out and excesses over hard limits would only be clutter.
        self._hidden = (program.lower == 0) & (program.upper == 0) & (self.label < 0)
        self._hidden[relaxer.intensity], self._hidden[relaxer.parts[:2]], self._hidden[relaxer.flow] = False, True, True

        for family in relaxation.families:
            (self._add_constraints if family.of_rows else self._add_variables)(family)
        self._add_caps(formulation)
        self._add_load_rates(formulation)
        self._add_costs()

    def _place_owners(self, formulation: Formulation) -> None:
        relaxer, wiring, problem, tables = self._relaxer, formulation.wiring, formulation.problem, self._dispatch.tables
        charge = self._dispatch.columns("StorageUnit", "p_store")
        self._own("Carbon-StorageUnit", "StorageUnit", charge[charge >= 0], *np.nonzero(charge >= 0))
        size = wiring.graph.size
        for layer, quantity in enumerate(formulation.quantities):
            for block in wiring.graph.nodes:
                component, names = block.assets.component, block.assets.names
                step, asset = np.divmod(np.arange(tables.steps * len(names)), len(names))
                columns = relaxer.intensity[layer * size + block.first + np.arange(len(step))]
                stem = f"{_PREFIX[quantity]}-{component}"
                self._own(stem, component, columns, step, tables.names(component).get_indexer(names)[asset])

        (flow_of_product, backward), layer_of_product = np.divmod(relaxer.part, 2), relaxer.node // size
        # A link's one flow carries the intensity of its input, and also that of what it has made.
        order = pd.Series(relaxer.part).groupby([relaxer.part, layer_of_product]).cumcount().to_numpy()
        kinds = np.column_stack([layer_of_product, backward, order])
        for name, component, flows, step, asset in wiring.owners():
            self._own(f"Carbon-{name}", component, relaxer.flow[flows], step, asset)
            carried = np.isin(flow_of_product, flows)
            for layer, way, rank in np.unique(kinds[carried], axis=0):
                own = np.flatnonzero(carried & (kinds == (layer, way, rank)).all(axis=1))
                at, quantity = np.searchsorted(flows, flow_of_product[own]), formulation.quantities[layer]
                word = f"{('forward', 'backward')[way]}_{_PREFIX[quantity].lower()}{str(rank + 1) * bool(rank)}"
                self._own(f"{_PREFIX[quantity]}-{name}-{word}", component, relaxer.carbon[own], step[at], asset[at])

        # The rows that belong to no limit price a flow.
        terms = problem.allowances.terms
        limits = max((placed.row.max() for placed in formulation.limits), default=-1)
        priced = terms[terms.row > limits]
        for (stem, component), number in list(self._stems.items()):
            charges = priced[self._stem[relaxer.flow[priced.flow]] == number]
            source = relaxer.flow[charges.flow]
            self._own(f"{stem}-price", component, relaxer.excess[charges.row], self._step[source], self._asset[source])
        for placed in formulation.limits:
            limit = placed.limit
            for word, where in ((limit.rule.name, limit.hard), (_SOFT.get(limit.rule, limit.rule.name), ~limit.hard)):
                step, asset = np.nonzero((placed.row >= 0) & where)
                columns = relaxer.excess[placed.row[step, asset]]
                self._own(f"Carbon-{limit.component}-{word}", limit.component, columns, step, asset)

    def _own(self, stem: str, component: str, columns: Array, step: Array, asset: Array) -> None:
        self._stem[columns] = self._stems.setdefault((stem, component), len(self._stems))
        self._step[columns], self._asset[columns] = step, asset

    def _tables(self, family: Family, shown: Array) -> Iterator[tuple[str, xr.DataArray]]:
        """For each stem: the name, and the family's positions over ([scenario,] snapshot, name[, segment]), or -1."""
        tables, about = self._dispatch.tables, family.about
        members = np.where(shown, family.positions, -1).reshape(len(about), -1)
        stems = np.where((members >= 0).any(axis=1), self._stem[about], -1)
        for (stem, component), own in zip(list(self._stems), grouped(stems, len(self._stems)), strict=True):
            if len(own):
                assets, place = np.unique(self._asset[about[own]], return_inverse=True)
                table = np.full((members.shape[1], tables.steps, len(assets)), -1)
                table[:, self._step[about[own]], place] = members[own].T
                layers = [self._decisions.labelled(layer, tables.names(component)[assets]) for layer in table]
                whole = layers[0] if len(layers) == 1 else xr.concat(layers, pd.RangeIndex(len(layers), name="segment"))
                quantity = UNCLEAN if stem.startswith(_PREFIX[UNCLEAN]) else CARBON
                name = f"{component}-{quantity}" if family.name == "intensity" else f"{stem}-{family.name}"
                yield name.removesuffix("-carbon"), whole.transpose(*layers[0].dims, ...)

    def _add_variables(self, family: Family) -> None:
        program, columns = self._program, family.positions
        if not len(columns):
            return
        for known in (self._stem, self._step, self._asset):
            known[columns] = known[family.about].reshape(-1, *[1] * (columns.ndim - 1))
        for name, table in self._tables(family, ~self._hidden[columns]):
            at, mask = table.to_numpy(), table >= 0
            if program.integer[columns].all():
                variable = self.model.add_variables(binary=True, coords=table.coords, name=name, mask=mask)
            else:
                lower, upper = (table.copy(data=np.where(mask, end[at], 0.0)) for end in (program.lower, program.upper))
                variable = self.model.add_variables(lower, upper, name=name, mask=mask)
            self.label[at[at >= 0]] = variable.labels.transpose(*table.dims).to_numpy()[at >= 0]

    def _add_constraints(self, family: Family) -> None:
        if family.name == "flow" or not len(family.positions):  # the flows' own columns serve only the tightening
            return
        program = self._program
        for name, table in self._tables(family, family.positions >= 0):
            rows = table.to_numpy().ravel()
            matrix = sp.diags_array(1.0 * (rows >= 0)) @ program.matrix[rows]
            lower, upper = program.row_lower[rows], program.row_upper[rows]
            sense = "=" if (lower == upper)[rows >= 0].all() else "<=" if np.isinf(lower[rows >= 0]).all() else ">="
            self._add_rows(name, matrix, sense, np.where(rows >= 0, upper if sense == "<=" else lower, 0.0), table)

    def _add_rows(self, name: str, matrix: sp.csr_array, sense: str, limit: Array, like: xr.DataArray) -> None:
        """Rows on the relaxation's columns. Those of the columns that have no variable are constants."""
        limit = limit - matrix @ np.where(self.label < 0, self._program.lower.clip(0, 1), 0.0)
        on_labels = matrix @ self._to_labels()
        on_labels.eliminate_zeros()
        if (filled := np.diff(on_labels.indptr) > 0).any():
            rhs, mask = (like.copy(data=each.reshape(like.shape)) for each in (limit, filled))
            self.model.add_constraints(expression_of(self.model, on_labels, like), sense, rhs, name=name, mask=mask)

    def _to_labels(self) -> sp.csr_array:
        shown = np.flatnonzero(self.label >= 0)
        return sp.csr_array(
            (np.ones(len(shown)), (shown, self.label[shown])), (len(self.label), self._decisions.labels)
        )

    def _add_caps(self, formulation: Formulation) -> None:
        """The caps are bounds already. As rows they can be printed, and have duals."""
        for placed in (placed for placed in formulation.limits if (placed.node != NOWHERE).any()):
            limit, cell = placed.limit, np.flatnonzero(placed.node != NOWHERE)
            columns = self._relaxer.intensity[placed.node.ravel()[cell]]
            matrix = sparse((placed.node.size, len(self.label)), (cell, columns, 1.0))
            allowed = np.where(placed.node != NOWHERE, limit.allowed, 0.0)
            like = self._decisions.labelled(allowed, self._dispatch.tables.names(limit.component))
            self._add_rows(f"Carbon-{limit.component}-{limit.rule.name}", matrix, "<=", allowed.ravel(), like)

    def _add_load_rates(self, formulation: Formulation) -> None:
        tables, problem = self._dispatch.tables, formulation.problem
        if len(names := tables.names("Load")):
            like = self._decisions.labelled(np.zeros((tables.steps, len(names))), names)
            rate = self.model.add_variables(coords=like.coords, name=RATE)
            drawn, _ = self._relaxer.linear(problem.arcs.load_terms(len(names)), like.size, len(self.label))
            taken = expression_of(self.model, drawn @ self._to_labels(), like)
            self.model.add_constraints(rate - taken == 0, name="Carbon-Load-rate")

    def _add_costs(self) -> None:
        """The penalties, and tangents in place of quadratic costs: few solvers take those beside binaries."""
        model, program = self.model, self._program
        objective = total_of(model, sp.csr_array(program.cost[None]) @ self._to_labels())
        curvature, lower, upper = (
            np.append(each @ self._to_labels(), 0.0)
            for each in (program.curvature, program.lower.clip(-1e6), program.upper.clip(max=1e6))
        )
        for name, variable in list(model.variables.items()):
            at = variable.labels
            if curvature[at].any():
                weight, low, high = (at.copy(data=each[at]) for each in (curvature, lower, upper))
                square = model.add_variables(0, coords=at.coords, name=f"Carbon-{name}-square", mask=weight > 0)
                point = low + (high - low) * xr.DataArray(
                    np.linspace(0, 1, _TANGENTS), [pd.RangeIndex(_TANGENTS, name="tangent")]
                )
                model.add_constraints(
                    square - 2 * point * variable, ">=", -(point**2), name=f"Carbon-{name}-tangent", mask=weight > 0
                )
                objective = objective + (weight * square).sum()
            elif name in self._dispatch.constants:
                objective = objective + self._dispatch.constants[name] * variable
        model.objective = objective
