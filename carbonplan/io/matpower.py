"""MATPOWER case files. PyPSA's own importer drops costs, status and Pmin, and mistakes transformers."""

from __future__ import annotations

import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa

from carbonplan.arrays import Array, ratio
from carbonplan.errors import InputError, listing
from carbonplan.io.matpower_text import Case, labels_of

logger = logging.getLogger(__name__)

# The U.S. Energy Information Administration's 2.30, 0.97 and 2.38 lb per kWh of output in 2022, to the three decimals
# that the manual gives. It counts biomass as neutral.
_TONNES_PER_MWH = {"coal": 1.043, "gas": 0.44, "oil": 1.08}
_TONNES_PER_MWH |= dict.fromkeys(("nuclear", "hydro", "wind", "solar", "biomass", "storage", "condenser"), 0.0)
_PIECEWISE, _ISOLATED = 1, 4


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
    own = bus[(bus["GS"] != 0) | (bus["BS"] != 0)]
    admittance = {"g": own["GS"] / own["v_nom"] ** 2, "b": own["BS"] / own["v_nom"] ** 2}
    _add(n, "ShuntImpedance", "shunt " + own.index, bus=own.index, active=own["on"], dc_load=True, **admittance)
    _add_generators(n, case, bus)
    _add_branches(n, case, bus)
    _add_dc_lines(n, case, bus)
    case.warn_of_the_rest()
    return n


def _add_generators(n: pypsa.Network, case: Case, bus: pd.DataFrame) -> None:
    gen = case.table("gen")
    at, names = case.buses_of("gen", gen["GEN_BUS"], bus), pd.Index([f"gen {row + 1}" for row in gen.index])
    for row in gen.index[(gen["PMIN"] > gen["PMAX"]) | ~np.isfinite(gen["PMIN"])]:
        raise InputError(f"{case.path}: mpc.gen, row {row + 1}: Pmin must be finite and at most Pmax")
    size = np.maximum(gen["PMAX"].abs(), gen["PMIN"].abs()).to_numpy()
    fuels = np.array(case.fuels(len(gen)), dtype=object)
    kinds = list(dict.fromkeys(fuels))
    n.add("Carrier", kinds, co2_emissions=[_TONNES_PER_MWH.get(fuel, 0.0) for fuel in kinds])
    factor = gen.get("CO2", pd.Series(np.nan, gen.index))
    if (unknown := ~np.isin(fuels, list(_TONNES_PER_MWH)) & ((gen["PMAX"] > 0) & factor.isna()).to_numpy()).any():
        logger.warning(
            "%s: no emission factor is known for the fuel %s of %s. Unless given one (--factors), they count as 0",
            case.path.name,
            listing(dict.fromkeys(fuels[unknown])),
            listing(names[unknown]),
        )
    polynomial, curves = _costs(case, gen)
    _add(
        n,
        "Generator",
        names,
        bus=at.index,
        carrier=fuels,
        p_nom=size,
        p_min_pu=ratio(gen["PMIN"].to_numpy(), size),
        p_max_pu=np.where((size == 0) | np.isinf(size), 1.0, ratio(gen["PMAX"].clip(upper=1e300).to_numpy(), size)),
        q_min=gen["QMIN"],
        q_max=gen["QMAX"],
        control=at["BUS_TYPE"].map({2: "PV", 3: "Slack"}).fillna("PQ"),
        active=(gen["GEN_STATUS"] > 0).to_numpy() & at["on"].to_numpy(),
        constant_cost=polynomial[:, 0],
        marginal_cost=polynomial[:, 1],
        marginal_cost_quadratic=polynomial[:, 2],
    )
    generators = n.components["Generator"]
    if factor.notna().any():
        generators.static["co2_factor"] = factor.to_numpy()
    if curves:
        given = generators.static.loc[names[list(curves)]].drop(columns=["marginal_cost", "p_nom_opt"]).dropna(axis=1)
        points = {
            names[row]: pd.DataFrame({"p_pu": np.array(list(curve)) / size[row], "marginal_cost": list(curve.values())})
            for row, curve in curves.items()
        }
        bent = pd.concat(points, axis=1, names=["name", "attribute"]).rename_axis("breakpoint")
        n.add("Generator", given.index, overwrite=True, **given, marginal_cost=bent)
        generators.static = generators.static.loc[names].rename_axis("name")


def _costs(case: Case, gen: pd.DataFrame) -> tuple[Array, dict[int, dict[float, float]]]:
    """Constant, linear and quadratic coefficients, and for piecewise costs the marginal cost up to each MW."""
    rows, polynomial, curves = case.matrix("gencost"), np.zeros((len(gen), 3)), {}
    if not len(rows):
        logger.warning("%s has no mpc.gencost, so generation costs nothing", case.path.name)
    elif len(rows) not in (len(gen), 2 * len(gen)):
        raise InputError(f"{case.path}: mpc.gencost has {len(rows)} rows for {len(gen)} generators")
    if np.nan_to_num(rows[len(gen) :, 4:]).any():
        logger.warning("%s: the costs of reactive power are not modelled", case.path.name)
    for row, (model, _, _, count, *values) in enumerate(rows[: len(gen)]):
        where, needed = f"{case.path}: mpc.gencost, row {row + 1}", int(count) * (2 if model == _PIECEWISE else 1)
        data = np.array(values[:needed])
        if model not in (1, 2) or len(data) < needed or np.isnan(data).any():
            raise InputError(f"{where}: needs the model 1 or 2 and {needed} values")
        if model != _PIECEWISE:
            if data[:-3].any():
                raise InputError(f"{where}: costs above the second degree are not supported")
            polynomial[row, : min(needed, 3)] = data[::-1][:3]
            continue
        power, cost, (least, most) = data[0::2], data[1::2], gen.loc[row, ["PMIN", "PMAX"]]
        if len(power) < 2 or (np.diff(power) <= 0).any():
            raise InputError(f"{where}: a piecewise cost needs at least two points, in order of power")
        slope = np.diff(cost) / np.diff(power)
        # As in MATPOWER, the first and last segments run on beyond their points.
        kinks = power[1:-1][(power[1:-1] > least) & (power[1:-1] < most)]
        segment = np.searchsorted(power[1:-1], np.append(least, kinks), side="right")
        polynomial[row, 0] = cost[segment[0]] - slope[segment[0]] * power[segment[0]]
        if not len(kinks):
            polynomial[row, 1] = slope[segment[0]]
        elif least < 0 or np.isinf(most):
            raise InputError(f"{where}: PyPSA's piecewise costs need a Pmin of 0 or more and a finite Pmax")
        else:
            curves[row] = {0.0: 0.0} | dict(zip(np.append(kinks, most), slope[segment], strict=True))
    return polynomial, curves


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
    size = np.maximum(line["PMAX"].abs(), line["PMIN"].abs()).to_numpy()
    shares = {"p_min_pu": ratio(line["PMIN"].to_numpy(), size), "p_max_pu": ratio(line["PMAX"].to_numpy(), size)}
    _add(
        n,
        "Link",
        names,
        bus0=start.index,
        bus1=end.index,
        p_nom=size,
        efficiency=1 - line["LOSS1"],
        active=on,
        **shares,
    )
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
