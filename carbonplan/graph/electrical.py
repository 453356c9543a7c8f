"""The data of AC power flow: admittances, voltage limits and reactive power."""

from __future__ import annotations

import logging
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from carbonplan.arrays import Array
from carbonplan.errors import listing
from carbonplan.graph.build import BRANCHES
from carbonplan.graph.limits import refuse
from carbonplan.graph.shedding import sheds_load
from carbonplan.graph.tables import Tables

logger = logging.getLogger(__name__)

DEFAULT_VOLTAGE = 0.9, 1.1

# Mvar either way for each MW of a generator without limits: a power factor of 0.85 at full output.
DEFAULT_REACTIVE_SHARE = 0.62


@dataclass(frozen=True)
class Branches:
    """Lines or transformers as pi models, over (step, asset). Admittances are per unit on 1 MVA, as in PyPSA."""

    component: str
    active: Array
    node0: Array
    node1: Array
    series: Array
    shunt: Array
    tap0: Array
    tap1: Array
    angle_low: Array  # radians
    angle_high: Array
    is_dc: Array


@dataclass(frozen=True)
class Grid:
    """Everything that the AC equations need beyond the linear model. Arrays are over (step, asset)."""

    branches: list[Branches]
    wired: Array  # buses that an active branch touches; no other has a voltage
    alternating: Array
    reference: Array  # buses whose angle is zero
    voltage_low: Array
    voltage_high: Array
    reactive_demand: Array  # by bus
    shunt_admittance: Array  # by shunt
    reactive_low: Array  # by generator; NaN where not given
    reactive_high: Array


def read_grid(tables: Tables) -> Grid:
    """Collect the AC data of a network whose dependent values are calculated, and warn of each default used."""
    buses, first = len(tables.buses), np.arange(tables.steps)[:, None] * len(tables.buses)
    is_dc = tables.static("Bus", "carrier") == "DC"
    branches = [_branches(tables, kind, first, is_dc) for kind in BRANCHES if tables.active(kind).any()]
    ends = np.hstack(
        [np.zeros((2, 0), int)] + [[each.node0[each.active], each.node1[each.active]] for each in branches]
    )
    size = tables.steps * buses
    wired = np.isin(np.arange(size), ends).reshape(-1, buses)
    island = connected_components(sp.coo_array((np.ones(ends.shape[1]), tuple(ends)), (size, size)), directed=False)[1]
    reference = np.isin(np.arange(size), np.unique(island, return_index=True)[1]).reshape(-1, buses) | is_dc

    low, high = tables.values("Bus", "v_mag_pu_min", 0.0), tables.values("Bus", "v_mag_pu_max", np.inf)
    if len(unset := tables.buses[(((low <= 0) | np.isinf(high)) & wired).any(axis=0)]):
        logger.warning("Bus %s: no voltage limits; using %g to %g per unit", listing(unset), *DEFAULT_VOLTAGE)
    low, high = np.where(low <= 0, DEFAULT_VOLTAGE[0], low), np.where(np.isinf(high), DEFAULT_VOLTAGE[1], high)
    refuse(tables, "Bus", low > high, "v_mag_pu_min is above v_mag_pu_max")

    alternating, demand = wired & ~is_dc, np.zeros((tables.steps, buses))
    for component in ("Load", "StorageUnit", "Store"):
        supplied = tables.values(component, "q_set", 0.0) * tables.values(component, "sign") * tables.active(component)
        np.subtract.at(demand.T, tables.bus_of(component), supplied.T)
    least, most = tables.values("Generator", "q_min"), tables.values("Generator", "q_max")
    least, most = (np.where(np.isnan(end) & sheds_load(tables), 0.0, end) for end in (least, most))
    refuse(tables, "Generator", least > most, "q_min is above q_max")
    regulating = alternating[:, tables.bus_of("Generator")] & tables.active("Generator")
    if len(unset := tables.names("Generator")[((np.isnan(least) | np.isnan(most)) & regulating).any(axis=0)]):
        logger.warning(
            "Generator %s: no q_min or q_max; using %g Mvar per MW of capacity either way",
            listing(unset),
            DEFAULT_REACTIVE_SHARE,
        )

    nominal = tables.values("Bus", "v_nom")[:, tables.bus_of("ShuntImpedance")]
    admittance = tables.values("ShuntImpedance", "g", 0.0) + 1j * tables.values("ShuntImpedance", "b", 0.0)
    shunts = admittance * nominal**2 * tables.active("ShuntImpedance")
    reactive = np.where(regulating, least, 0.0), np.where(regulating, most, 0.0)
    return Grid(branches, wired, alternating, reference, low, high, demand, shunts, *reactive)


def _branches(tables: Tables, component: str, first: Array, dc_bus: Array) -> Branches:
    def value(attribute: str, default: float = 0.0) -> Array:
        return tables.values(component, attribute, default)

    bus0, bus1, active = tables.bus_of(component, "bus0"), tables.bus_of(component, "bus1"), tables.active(component)
    impedance = value("r_pu") + 0j
    impedance.imag = np.where(dc_bus[bus0], 0.0, value("x_pu"))  # infinite on a line without circuits
    refuse(tables, component, active & ((impedance == 0) | ~np.isfinite(impedance)), "AC power flow needs an impedance")
    tap, on_side1 = np.where(value("tap_ratio", 1.0) == 0, 1.0, value("tap_ratio", 1.0)), value("tap_side") == 1
    return Branches(
        component,
        active,
        first + bus0,
        first + bus1,
        1 / np.where(active, impedance, 1.0),
        value("g_pu") + 1j * value("b_pu") * ~dc_bus[bus0],
        np.where(on_side1, 1.0, tap),
        np.where(on_side1, tap, 1.0),
        np.radians(np.maximum(-value("v_ang_max", np.inf), value("angle_min", -np.inf))),
        np.radians(np.minimum(value("v_ang_max", np.inf), value("angle_max", np.inf))),
        np.broadcast_to(dc_bus[bus0], active.shape),
    )
