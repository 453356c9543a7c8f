"""The limits as caps on nodes, and as rows of bilinear terms."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from carbonplan.arrays import Array, ratio, renumber, sum_at
from carbonplan.formulation.flows import Terms, Wiring, part_ranges
from carbonplan.formulation.problem import Allowances
from carbonplan.graph.limits import Limit
from carbonplan.graph.meters import Meter
from carbonplan.graph.mixing import NOWHERE
from carbonplan.graph.spans import over_spans
from carbonplan.tolerances import IDLE_MW


@dataclass(frozen=True)
class Placed:
    """Where a limit is in the problem. Arrays are over (step, asset), and -1 is nowhere."""

    limit: Limit
    node: Array  # whose cap it is
    row: Array  # or else the allowance of the span that begins at that step


class LimitBuilder:
    """Collects the `cap` of each node, and one set of rows for all other limits and priced tonnes."""

    def __init__(self, wiring: Wiring, low: Array, high: Array, nodes: int) -> None:
        self._wiring, self._tables = wiring, wiring.graph.tables
        self._least, self._most = part_ranges(low, high)
        self._blocks = [Allowances.none()]
        self.cap = np.full(nodes, np.inf)

    def add(self, limit: Limit, meters: list[Meter], first_node: int) -> Placed:
        """Chen et al., eq. cap:node, capne and cap:relax. The nodes of the limit's quantity begin at `first_node`."""
        terms = self._metered(limit, meters)
        node = self._capped(limit, terms)
        node = np.where(node == NOWHERE, NOWHERE, first_node + node)
        np.minimum.at(self.cap, node[node != NOWHERE], limit.allowed[node != NOWHERE])
        terms = replace(terms, node=np.where(terms.node == NOWHERE, NOWHERE, first_node + terms.node))
        terms = terms[node.ravel()[terms.row] == NOWHERE]
        return Placed(limit, node, self._add_spans(limit, terms))

    def add_charges(self, part: Array, price: Array) -> None:
        """Charge `price` for each unit of a `part` whose flow may have either sign, which no linear cost can."""
        terms, zeros = Terms.of(np.arange(len(part)), NOWHERE, part, 1.0), np.zeros(len(part))
        self._blocks.append(Allowances(terms, zeros, price, np.ones(len(part)), zeros))

    def allowances(self) -> Allowances:
        return Allowances.join(self._blocks)

    def _metered(self, limit: Limit, meters: list[Meter]) -> Terms:
        """What comes with the metered powers, with a row for each (step, asset)."""
        blocks = [Terms.none()]
        for meter in meters:
            cell = meter.cells(self._wiring.graph, limit.allowed.shape[1])
            (part, scale), (backward, _) = self._wiring.ways(meter.power)
            blocks.append(Terms.of(cell, meter.node, part, scale))
            if meter.in_tonnes:
                blocks.append(Terms.of(cell, NOWHERE, backward, -scale))
        terms = Terms.join(blocks)
        return terms[limit.applies.ravel()[terms.row] & (terms.coefficient != 0) & (self._most[terms.part] > 0)]

    def _capped(self, limit: Limit, terms: Terms) -> Array:
        """A hard limit in a single snapshot is a cap on the asset's own node, or on the one that it must draw from."""
        node = limit.nodes(self._wiring.graph)
        alone = np.bincount(terms.row, minlength=node.size)[terms.row] == 1
        sure = terms[alone & (terms.coefficient * self._least[terms.part] > IDLE_MW)]
        node.flat[sure.row] = sure.node
        return np.where(limit.hard & limit.by_snapshot, node, NOWHERE)

    def _add_spans(self, limit: Limit, terms: Terms) -> Array:
        """A row for each span: the carbon is no more than so many tonnes, or than so much for each MWh."""
        tables, shape, is_mean = self._tables, limit.allowed.shape, limit.rule.is_mean
        cell, counted = np.divmod(terms.row, shape[1]), limit.applies
        span = limit.first[cell] * shape[1] + cell[1]
        exists = sum_at(span, np.ones(len(span)), counted.size).reshape(shape) if is_mean else counted
        exists = over_spans(exists, limit.first) > 0
        row, count = renumber(exists.ravel()), int(exists.sum())
        terms = replace(terms, row=row[span], coefficient=terms.coefficient * limit.hours[cell])
        hours, tonnes = over_spans(limit.hours * counted, limit.first)[exists], limit.allowed[exists]
        if is_mean:
            earned, fixed = terms.coefficient * limit.allowed[cell], terms.flow == 0
            tonnes = sum_at(terms.row, earned * fixed, count)
            terms = Terms.join([terms, Terms.of(terms.row, NOWHERE, terms.part, -earned)[~fixed & (earned != 0)]])
        else:
            fixed = (terms.node == NOWHERE) & (terms.flow == 0)
            tonnes, terms = tonnes - sum_at(terms.row, terms.coefficient * fixed, count), terms[~fixed]
        price = (limit.penalty * limit.worth(tables).clip(min=1e-300))[exists]
        weight = ratio(over_spans(tables.cost_weight[:, None] * counted, limit.first)[exists], hours)
        first = sum(len(block.limit) for block in self._blocks)
        self._blocks.append(Allowances(terms, tonnes, price, weight, IDLE_MW * hours * is_mean))
        return np.where(exists, first + row[:-1].reshape(shape), -1)
