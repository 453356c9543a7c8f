"""A part of the horizon that follows a solved one: its storage carries on from there."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from carbonplan.arrays import Array
from carbonplan.formulation.affine import Affine
from carbonplan.formulation.decisions import Decisions
from carbonplan.formulation.expressions import expression_of
from carbonplan.graph.storage import CYCLIC, LEVEL, chain_of


@dataclass(frozen=True)
class Carried:
    """What the tanks of one component hold as the part begins. Arrays are over (scenario, asset).

    A cyclic tank began its cycle in an earlier part. It must end with the energy that it began with then, and no
    dirtier, so that the parts together are cyclic. NaN is a tank that does not carry on, or has no cycle to close.
    """

    component: str
    energy: Array
    mix: Mapping[str, Array]  # of each traced quantity
    closing_energy: Array
    closing_mix: Mapping[str, Array]


def carry_on(decisions: Decisions, carried: Carried) -> None:
    """Change the storage balances, which PyPSA has written as if the part stood alone."""
    tables, component = decisions.tables, carried.component
    level, cyclic = LEVEL[component], CYCLIC[component]
    carries = ~np.isnan(carried.energy)[tables.scenario]
    opens = carries & (np.arange(tables.steps) % len(tables.snapshots) == 0)[:, None]

    def flag(attribute: str) -> Array:
        return tables.values(component, attribute, 0.0) != 0

    by_period = (flag(f"{cyclic}_per_period") | flag(f"{level}_initial_per_period")) & tables.by_period
    in_first_period = (tables.horizon == tables.horizon[tables.scenario * len(tables.snapshots)])[:, None]
    unwound = carries & (in_first_period | ~by_period)

    alone = _brought(decisions, component)
    changes: dict[str, tuple[Array, Array | float]] = {
        cyclic: (unwound, 0.0),
        f"{cyclic}_per_period": (unwound, 0.0),
        f"{level}_initial_per_period": (unwound & by_period, 1.0),
        f"{level}_initial": (opens, carried.energy[tables.scenario]),
    }
    changes |= {f"{quantity}_initial": (opens, mix[tables.scenario]) for quantity, mix in carried.mix.items()}
    for attribute, (where, value) in changes.items():
        tables.overrides[component, attribute] = np.where(where, value, tables.values(component, attribute))
    _add_to_balance(decisions, component, _brought(decisions, component) - alone)

    closing = carried.closing_energy[tables.scenario]
    closes = chain_of(tables, component).closes & unwound & ~np.isnan(closing)
    if closes.any():
        decisions.add_rows(
            component, "cycle", decisions.variable(component, level), "=", np.nan_to_num(closing), closes
        )
        for quantity, mix in carried.closing_mix.items():
            tables.overrides[component, f"{quantity}_closing"] = np.where(closes, mix[tables.scenario], np.inf)


def _brought(decisions: Decisions, component: str) -> Affine:
    """The energy that each step of each tank starts with."""
    chain, level = chain_of(decisions.tables, component), decisions.variable(component, LEVEL[component])
    kept = level[chain.previous, np.arange(chain.previous.shape[1])] * chain.kept
    return kept + decisions(component, "opening") * chain.opens


def _add_to_balance(decisions: Decisions, component: str, energy: Affine) -> None:
    names, balance = decisions.tables.names(component), decisions.model.constraints[f"{component}-energy_balance"]
    own = names.get_indexer(balance.labels.indexes["name"])
    constant = decisions.labelled(energy.constant[:, own], names[own])
    terms = expression_of(decisions.model, decisions.by_label(energy[:, own]), constant)
    balance.update(lhs=balance.lhs + terms, rhs=balance.rhs - constant)
