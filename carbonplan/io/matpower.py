"""MATPOWER case files. PyPSA's own importer drops costs, status and Pmin, and mistakes transformers."""

from __future__ import annotations

import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa

from carbonplan.arrays import Array, ratio
from carbonplan.errors import InputError
from carbonplan.io.matpower_case import UNKNOWN, Case, labels_of

logger = logging.getLogger(__name__)

# The U.S. Energy Information Administration's 2.30, 0.97 and 2.38 lb per kWh of output in 2022, to the three decimals
# that the manual gives. It counts biomass as neutral.
_TONNES_PER_MWH = {"coal": 1.043, "gas": 0.44, "oil": 1.08}
_TONNES_PER_MWH |= dict.fromkeys(("nuclear", "hydro", "wind", "solar", "biomass", "storage", "condenser"), 0.0)
_PIECEWISE, _ISOLATED = 1, 4
_PRICED = {"gencost": "generators", "dclinecost": "DC lines"}

# For each row, its marginal cost up to each MW.
Curves = dict[int, dict[float, float]]


def read_matpower(path: Path) -> pypsa.Network:
    """A one-snapshot network with the case's costs, limits and AC data."""
    case = Case(path)
    n = pypsa.Network(name=path.stem)
    bus = case.table("bus")
    bus.index = labels_of(bus["BUS_I"])
    if bus.index.has_duplicates:
        raise InputError(f"{path}: mpc.bus has bus {bus.index[bus.index.duplicated()][0]} twice")
    bus["v_nom"], bus["on"] = bus["BASE_KV"].where(bus["BASE_KV"] > 0, 1.0), bus["BUS_TYPE"] != _ISOLATED
    limits = {"v_mag_pu_min": bus["VMIN"], "v_mag_pu_max": bus["VMAX"], "v_mag_pu_set": bus["VM"]}
    n.add("Carrier", "AC")
    n.add("Bus", bus.index, v_nom=bus["v_nom"], area=bus["BUS_AREA"], zone=bus["ZONE"], **limits)

    own = bus[(bus["PD"] != 0) | (bus["QD"] != 0)]
    _add(n, "Load", "load " + own.index, bus=own.index, p_set=own["PD"], q_set=own["QD"], active=own["on"])
    own = bus[bus["GS"] < 0]  # a source, which needs a factor
    _add(n, "Load", "shunt " + own.index, bus=own.index, p_set=own["GS"], active=own["on"])
    own = bus[(bus["GS"] > 0) | (bus["BS"] != 0)]
    admittance = {"g": own["GS"].clip(lower=0) / own["v_nom"] ** 2, "b": own["BS"] / own["v_nom"] ** 2}
    _add(n, "ShuntImpedance", "shunt " + own.index, bus=own.index, active=own["on"], dc_load=True, **admittance)
    _add_generators(n, case, bus)
    _add_branches(n, case, bus)
    _add_dc_lines(n, case, bus)
    loads = n.components["Load"].static
    loads.loc[loads["p_set"] < 0, "carrier"] = UNKNOWN
    case.warn_of_the_rest()
    return n


def _add_generators(n: pypsa.Network, case: Case, bus: pd.DataFrame) -> None:
    gen = case.table("gen")
    at, names = case.buses_of("gen", gen["GEN_BUS"], bus), pd.Index([f"gen {row + 1}" for row in gen.index])
    fuels = np.array(case.fuels(len(gen)), dtype=object)
    known = [fuel for fuel in dict.fromkeys(fuels) if fuel in _TONNES_PER_MWH]
    _add(n, "Carrier", known, co2_emissions=[_TONNES_PER_MWH[fuel] for fuel in known])
    ranges, (costs, curves) = _ranges(case, "gen", gen), _costs(case, "gencost", gen)
    # PyPSA's curves start at 0 MW, so a dispatchable load that has one counts what it takes.
    turned = gen.index.isin(list(curves)) & (gen["PMAX"] <= 0).to_numpy()
    low, high = ranges["p_min_pu"], ranges["p_max_pu"]
    ranges |= {"p_min_pu": np.where(turned, abs(high), low), "p_max_pu": np.where(turned, -low, high)}
    _add(
        n,
        "Generator",
        names,
        bus=at.index,
        carrier=fuels,
        sign=np.where(turned, -1.0, 1.0),
        q_min=gen["QMIN"],
        q_max=gen["QMAX"],
        control=at["BUS_TYPE"].map({2: "PV", 3: "Slack"}).fillna("PQ"),
        active=(gen["GEN_STATUS"] > 0).to_numpy() & at["on"].to_numpy(),
        **ranges,
        **costs,
    )
    _add_curves(n, "Generator", names, curves)
    generators = n.components["Generator"].static
    if "CO2" in gen:
        generators["co2_factor"] = gen["CO2"].to_numpy()
    if not len(case.matrix("gencost")):
        logger.warning("%s has no mpc.gencost, so its generators have no marginal_cost", case.path.name)
        generators["marginal_cost"] = np.nan


def _ranges(case: Case, name: str, table: pd.DataFrame) -> dict[str, Array]:
    """Pmin and Pmax as a capacity and two shares of it. Beside another limit, an infinite one is an infinite share."""
    least, most = table["PMIN"].to_numpy(), table["PMAX"].to_numpy()
    for row in np.flatnonzero((least > most) | (least == np.inf) | (most == -np.inf)):
        raise InputError(f"{case.path}: mpc.{name}, row {row + 1}: Pmin must be at most Pmax, with room for a number")
    size = np.nan_to_num(abs(np.stack([least, most])), posinf=0.0).max(axis=0)
    size = np.where((size == 0) & np.isinf(least), 1.0, size)
    free = (size == 0) & np.isinf(most)
    return {"p_nom": np.where(free, np.inf, size), "p_min_pu": ratio(least, size), "p_max_pu": ratio(most, size, 1.0)}


def _costs(case: Case, name: str, table: pd.DataFrame) -> tuple[dict[str, Array], Curves]:
    """The coefficients of the polynomial costs by attribute, and the curves of the rows whose costs have a kink."""
    rows, polynomial = case.matrix(name), np.zeros((len(table), 3))
    curves: Curves = {}
    if len(rows) not in (0, len(table), 2 * len(table)):
        raise InputError(f"{case.path}: mpc.{name} has {len(rows)} rows for {len(table)} {_PRICED[name]}")
    if np.nan_to_num(rows[len(table) :, 4:]).any():
        logger.warning("%s: the costs of reactive power are not modelled", case.path.name)
    for row, (model, _, _, count, *values) in enumerate(rows[: len(table)]):
        where, needed = f"{case.path}: mpc.{name}, row {row + 1}", int(count) * (2 if model == _PIECEWISE else 1)
        data, (least, most) = np.array(values[:needed]), table.loc[row, ["PMIN", "PMAX"]]
        if model not in (1, 2) or len(data) < needed or not np.isfinite(data).all():
            raise InputError(f"{where}: needs the model 1 or 2 and {needed} values")
        if model != _PIECEWISE:
            if data[:-3].any():
                raise InputError(f"{where}: costs above the second degree are not supported")
            polynomial[row, : min(needed, 3)] = data[::-1][:3]
            continue
        power, cost = pd.DataFrame(data.reshape(-1, 2)).drop_duplicates().to_numpy().T
        if len(power) == 1 and least == most:
            power, cost = np.append(power, power + 1), np.repeat(cost, 2)
        if len(power) < 2 or (np.diff(power) <= 0).any():
            raise InputError(f"{where}: a piecewise cost needs at least two points, in order of power, one to each")
        polynomial[row, :2], curve = _segments(power, cost, least, most)
        if curve and most <= 0 and name == "gencost":
            polynomial[row, :2], curve = _segments(-power[::-1], cost[::-1], -most, -least)
            least, most = -most, -least
        if curve and (least < 0 or np.isinf(most)):
            raise InputError(f"{where}: PyPSA's piecewise costs need a range that is finite and does not cross 0 MW")
        curves |= {row: curve} if curve else {}
    return dict(zip(("constant_cost", "marginal_cost", "marginal_cost_quadratic"), polynomial.T, strict=True)), curves


def _segments(power: Array, cost: Array, least: float, most: float) -> tuple[list[float], dict[float, float]]:
    """The constant and linear cost between two outputs or, if it has a kink, the marginal cost up to each MW.

    As in MATPOWER, the first and last segments run on beyond their points.
    """
    slope, inner = np.diff(cost) / np.diff(power), power[1:-1]
    kinks = inner[(inner > least) & (inner < most) & ~np.isclose(slope[:-1], slope[1:], rtol=1e-12, atol=0)]
    segment = np.searchsorted(inner, np.append(least, kinks), side="right")
    constant = cost[segment[0]] - slope[segment[0]] * power[segment[0]]
    if not len(kinks):
        return [constant, slope[segment[0]]], {}
    return [constant, 0.0], {0.0: 0.0} | dict(zip(np.append(kinks, most), slope[segment], strict=True))


def _add_curves(n: pypsa.Network, component: str, names: pd.Index, curves: Curves) -> None:
    if not curves:
        return
    assets = n.components[component]
    given = assets.static.loc[names[list(curves)]].drop(columns=["marginal_cost", "p_nom_opt"]).dropna(axis=1)
    points = {
        name: pd.DataFrame({"p_pu": np.array(list(curve)) / size, "marginal_cost": list(curve.values())})
        for (name, size), curve in zip(given["p_nom"].items(), curves.values(), strict=True)
    }
    bent = pd.concat(points, axis=1, names=["name", "attribute"]).rename_axis("breakpoint")
    n.add(component, given.index, overwrite=True, **given, marginal_cost=bent)
    assets.static = assets.static.loc[names].rename_axis("name")


def _add_branches(n: pypsa.Network, case: Case, bus: pd.DataFrame) -> None:
    branch = case.table("branch")
    start, end = (case.buses_of("branch", branch[side], bus) for side in ("F_BUS", "T_BUS"))
    names = pd.Index([f"branch {row + 1}" for row in branch.index])
    low, high = (branch.get(side, pd.Series(0.0, branch.index)) for side in ("ANGMIN", "ANGMAX"))
    free = (low == 0) & (high == 0)
    low, high = low.mask(free | (low <= -360), -np.inf), high.mask(free | (high >= 360), np.inf)
    # PyPSA's own limit is symmetric, and cannot be met on a branch with negative reactance.
    plain = (low == -high) & (branch["BR_X"] > 0)
    branch = branch.assign(
        bus0=start.index,
        bus1=end.index,
        v_ang_max=high.where(plain, np.inf),
        angle_min=low.mask(plain),
        angle_max=high.mask(plain),
        active=(branch["BR_STATUS"] > 0).to_numpy() & start["on"].to_numpy() & end["on"].to_numpy(),
        ohms=start["v_nom"].to_numpy() ** 2 / case.base,
    ).set_axis(names)
    transforms = (
        ~branch["TAP"].isin([0, 1]) | (branch["SHIFT"] != 0) | (start["v_nom"].to_numpy() != end["v_nom"].to_numpy())
    )

    def shared(own: pd.DataFrame, per_unit: pd.Series) -> dict[str, pd.Series]:
        impedances = {"r": own["BR_R"] * per_unit, "x": own["BR_X"] * per_unit, "b": own["BR_B"] / per_unit}
        return impedances | {
            column: own[column] for column in ("bus0", "bus1", "v_ang_max", "angle_min", "angle_max", "active")
        }

    own = branch[~transforms]
    _add(
        n,
        "Line",
        own.index,
        s_nom=own["RATE_A"].where(own["RATE_A"] > 0, np.inf),
        carrier="AC",
        **shared(own, own["ohms"]),
    )
    # A transformer's impedance is per unit of its own s_nom, which must therefore stay finite when it has no limit.
    own = branch[transforms]
    limited = (own["RATE_A"] > 0) & np.isfinite(own["RATE_A"])
    size, share = own["RATE_A"].where(limited, case.base), np.where(limited, 1.0, np.inf)
    taps = {"tap_ratio": own["TAP"].where(own["TAP"] != 0, 1.0), "phase_shift": own["SHIFT"], "model": "pi"}
    _add(n, "Transformer", own.index, s_nom=size, s_max_pu=share, **taps, **shared(own, size / case.base))


def _add_dc_lines(n: pypsa.Network, case: Case, bus: pd.DataFrame) -> None:
    line = case.table("dcline")
    start, end = (case.buses_of("dcline", line[side], bus) for side in ("F_BUS", "T_BUS"))
    names, on = pd.Index([f"dcline {row + 1}" for row in line.index]), line["BR_STATUS"] > 0
    costs, curves = _costs(case, "dclinecost", line)
    ends = {"bus0": start.index, "bus1": end.index}
    _add(n, "Link", names, **ends, efficiency=1 - line["LOSS1"], active=on, **_ranges(case, "dcline", line), **costs)
    _add_curves(n, "Link", names, curves)
    lossy = (line["LOSS0"] != 0).to_numpy()
    _add(
        n,
        "Load",
        [f"{name} loss" for name in names[lossy]],
        bus=end.index[lossy],
        p_set=line["LOSS0"][lossy],
        active=on[lossy],
    )


def _add(n: pypsa.Network, component: str, names: pd.Index | list[str], **attributes: object) -> None:
    if len(names):
        frame = pd.DataFrame(
            {key: value if np.isscalar(value) else np.asarray(value) for key, value in attributes.items()}, names
        )
        n.add(component, frame.index, **frame)
