"""Random networks with every supported feature and extreme scales, whose limits a known plan just meets.

The plan is that of PyPSA's own model under other, random costs. Any bound above its cost is false.
"""

from dataclasses import dataclass, replace
from unittest.mock import patch

import numpy as np
import pandas as pd
import pypsa
from grids import guard_records
from scipy.optimize import Bounds, LinearConstraint, milp

import carbonplan as cp
from carbonplan.accounting.compliance import consumption
from carbonplan.clock import Clock
from carbonplan.formulation.alone import Alone
from carbonplan.formulation.build import formulate
from carbonplan.formulation.dispatch import Dispatch
from carbonplan.formulation.program import Program
from carbonplan.formulation.ranges import initial_box
from carbonplan.formulation.relaxation import Relaxer
from carbonplan.graph.attributes import MODIFIERS
from carbonplan.graph.byproducts import carries_energy
from carbonplan.graph.editing import drop_limits
from carbonplan.graph.limits import delivers
from carbonplan.graph.rules import RULES
from carbonplan.graph.spans import SPANS
from carbonplan.graph.tables import Tables
from carbonplan.planning.preparation import working_copy
from carbonplan.proof.block_model import BlockModel
from carbonplan.proof.transfers import flow_ranges
from carbonplan.pypsa_support import labels_in_matrices, private_copy, quiet_pypsa
from carbonplan.results.writing import write_dispatch
from carbonplan.search.monolithic import MonolithicLp
from carbonplan.search.points import Evaluator
from carbonplan.search.strategy import Context, Start, Strategy
from carbonplan.solvers.convex import solve_convex
from carbonplan.solvers.highs import HighsSession

FEATURES = (
    *("battery", "store", "link", "fuel", "hydrogen", "delay", "curve", "commitment", "expansion", "site"),
    *("quadratic", "ramps", "negative", "shedding", "transformer", "scenarios", "periods", "capture", "co2 limit"),
    *("twins", "shifting group"),
)
# Drawn apart, so that a seed keeps the rest of its network.
MORE_FEATURES = ("faint sun", "free capacity", "compressor", "methane", "air capture", "absent supply", "export")


# The sizes at which each way through the package begins, lowered so that a tiny network takes it.
_LONG = {"monolithic_nodes": 0, "short_steps": 3, "coupled_nodes": 0, "window_nodes": 12, "subproblem_size": 150}
PATHS = {
    "plain": {},
    "windows": {"monolithic_nodes": 0, "window_nodes": 8, "one_block_nodes": 0},
    "rounds": _LONG,
    "master": _LONG | {"rounds_columns": 0, "sample_gain": -1},
    "binary": {},
    "interior": {"interior_size": 0, "one_block_nodes": 12, "coupled_nodes": 24},
    "exact": {},
    "global": {},
    "large": {"large_step": 0},
}
# The seeds of networks that have shown a fault. They get no further features, as tests hold their figures.
_AS_FOUND = {1035, 3214, 4037, 4164, 4384}
# A plan near the optimum would hide a false bound behind it.
_BRIEF = Strategy(perturbed_nodes=0, starts=(Start(400, 8, tolerance=0.01),), search_rounds=0, integer_moves=0)


def options_for(path):
    """The options for `optimize` that send a network down one of the `PATHS`, with a brief search."""
    strategy = replace(_BRIEF, **PATHS[path], **({"interior_size": 0} if path in ("rounds", "large") else {}))
    if path in ("binary", "exact", "global"):
        return {"strategy": strategy, "method": path, "time_limit": 1.5}
    return {"strategy": strategy, "bound_time": 0.2 + 0.5 * (path == "interior"), "time_limit": 5}


def draw(seed, steps=None):
    """A network without limits, and the names of its features."""
    rng, n = np.random.default_rng(seed), pypsa.Network()
    has = {feature for feature in FEATURES if rng.random() < 0.25}
    has -= {"periods", "curve", "commitment", "site", "co2 limit", "delay"} if "scenarios" in has else set()
    has -= {"quadratic"} if has & {"curve", "commitment", "site"} else set()
    steps = steps or int(rng.integers(1, 5))
    power, money = 10.0 ** rng.choice([-1, 0, 0, 0, 3]), 10.0 ** rng.choice([-3, 0, 0, 0, 5])
    times = pd.date_range("2030-01-01", periods=steps, freq="h")
    if "periods" in has:
        n.set_snapshots(pd.MultiIndex.from_product([[2030, 2040], times]))
        n.investment_periods = [2030, 2040]
        n.investment_period_weightings["objective"] = [1.0, 0.6]
    else:
        n.set_snapshots(times)
    hours = rng.choice([1.0, 1.0, 3.0], len(n.snapshots)) if "delay" not in has else np.ones(len(n.snapshots))
    n.snapshot_weightings.loc[:, :] = hours[:, None]
    n.snapshot_weightings["objective"] *= rng.choice([1, 1, 2920])
    buses = [str(bus) for bus in range(rng.integers(2, 6))]

    def bus():
        return str(rng.choice(buses))

    def series(low, high):
        return pd.Series(rng.uniform(low, high, len(n.snapshots)), n.snapshots)

    def plant(name, carrier, size, cost, **more):
        n.add(
            "Generator", name, **{"bus": bus(), **more}, carrier=carrier, p_nom=size * power, marginal_cost=cost * money
        )

    n.add("Carrier", ["AC", "coal", "gas", "wind", "H2", "co2"], co2_emissions=[0, 1.0, 0.2, 0, 0, 0])
    n.add("Bus", buses, v_nom=100)
    for k, (start, end) in enumerate([*zip(buses, buses[1:] + buses[:1], strict=True), rng.choice(buses, 2, False)]):
        rating = rng.uniform(60, 200) * power
        if k == 0 and "transformer" in has:
            n.add("Transformer", "t", bus0=start, bus1=end, x=rng.uniform(0.01, 0.1), s_nom=rating)
        else:
            growing = {"s_nom_extendable": True, "capital_cost": money / 10} if "expansion" in has and k == 1 else {}
            n.add("Line", f"l{k}", bus0=start, bus1=end, x=rng.uniform(1, 5) / power, s_nom=rating, **growing)
    for name in buses:
        n.add("Load", name, bus=name, p_set=series(10, 60) * power * (name == "0" or rng.random() < 0.8))
        plant(f"peaker {name}", "gas", 70, rng.uniform(80, 120), bus=name, efficiency=0.35)
    coal = {"committable": True, "p_min_pu": 0.3, "start_up_cost": 50 * money * power} if "commitment" in has else {}
    coal |= {"ramp_limit_up": 0.3, "ramp_limit_down": 0.4} if "ramps" in has and not coal else {}
    coal |= {"marginal_cost_quadratic": 0.05 * money / power} if "quadratic" in has else {}
    plant("coal", "coal", 150, rng.uniform(10, 30), **coal)
    plant("wind", "wind", 100, 0.01, p_max_pu=series(0, 1))

    if "curve" in has:
        plant("bent", "gas", 60, 35, p_max_pu=rng.choice([1.0, 1.2]), efficiency={0.0: 0.4, 0.5: 0.45, 1.0: 0.55})
    if "negative" in has:
        plant("beccs", "wind", 20, 90, co2_factor=-0.7)
        n.add("Load", "rooftop", bus=bus(), p_set=-series(0, 5) * power, co2_factor=0.05)
    if "shedding" in has:  # at every bus, dear or cheap enough to be used, and twice at one with a second load
        sign, price = rng.choice([1, 1e-3]), rng.choice([1e9, 60 * money])
        shedding = {
            "carrier": "load",
            "sign": sign,
            "p_nom": 1e9,
            "marginal_cost": price * (sign if price < 1e9 else 1),
        }
        n.add("Generator", buses, " shed", bus=buses, **shedding)
        n.add("Generator", "curtailment", bus="0", p_nom=5 * power, marginal_cost=45 * money, sheds_load=True)
        n.add("Load", "pumps", bus="0", p_set=series(0, 10) * power)
    if "twins" in has:
        place, schedule = bus(), series(0.3, 1)
        plant("mill", "coal", 50, 0, bus=place, p_min_pu=schedule, p_max_pu=schedule)
        plant("mill up", "coal", 50, 25, bus=place, p_max_pu=1 - schedule)
        plant("mill down", "coal", 50, -5, bus=place, p_min_pu=-schedule * rng.choice([1, 1.2]), p_max_pu=0)
    tank = {"bus": bus(), "standing_loss": rng.choice([0, 0.05])}
    if "battery" in has:
        flows = {"efficiency_store": 0.9, "efficiency_dispatch": 0.95, "inflow": series(0, 5) * power * rng.integers(2)}
        opening = {"state_of_charge_initial": 20 * power, "cyclic_state_of_charge": bool(rng.integers(2))}
        n.add(
            "StorageUnit",
            "battery",
            p_nom=30 * power,
            max_hours=3,
            co2_intensity_initial=0.5,
            **tank,
            **flows,
            **opening,
        )
    if "store" in has:
        opening = {"e_initial": 30 * power, "e_cyclic": bool(rng.integers(2)), "e_min_pu": rng.choice([0, 0.3])}
        n.add("Store", "store", e_nom=60 * power, co2_intensity_initial=0.0, **tank | {"bus": bus()}, **opening)
    if "link" in has:
        ends = dict(zip(("bus0", "bus1"), rng.choice(buses, 2, False), strict=True))
        n.add(
            "Link", "cable", p_nom=40 * power, **ends, **({"efficiency": 0.9} if rng.integers(2) else {"p_min_pu": -1})
        )
    if has & {"fuel", "delay", "capture"}:
        n.add("Bus", ["gas", "co2 atmosphere", "co2 stored"], carrier=["gas", "co2", "co2 stored"])
        n.add("Store", ["air", "cavern"], bus=["co2 atmosphere", "co2 stored"], e_nom=1e5 * power, e_min_pu=[-1, 0])
        plant("well", "gas", 500, 12, bus="gas")
        turbine = {
            "bus0": "gas",
            "p_nom": 120 * power,
            "bus2": "co2 atmosphere" if rng.integers(2) else "",
            "efficiency2": 0.2,
        }
        late = {"delay": 1, "cyclic_delay": bool(rng.integers(2))} if "delay" in has else {}
        n.add("Link", "turbine", bus1=bus(), efficiency=series(0.3, 0.6), **turbine, **late)
    if "capture" in has:
        ports = {"bus2": "co2 atmosphere", "bus3": "co2 stored", "efficiency2": 0.02, "efficiency3": 0.18}
        n.add(
            "Link", "ccs", bus0="gas", bus1=bus(), efficiency=0.45, p_nom=60 * power, marginal_cost=9 * money, **ports
        )
        plant("import", "wind", 40, 11, bus="gas")
    if "hydrogen" in has:
        n.add("Bus", "H2", carrier="H2")
        n.add(
            "Link", ["split", "cell"], bus0=[bus(), "H2"], bus1=["H2", bus()], efficiency=[0.7, 0.5], p_nom=40 * power
        )
        n.add("Store", "H2", bus="H2", e_cyclic=True, e_nom_extendable=True, capital_cost=0.1 * money)
        n.add("Load", "H2", bus="H2", p_set=3 * power)
    growing = {"p_nom_extendable": True, "capital_cost": 30 * money * n.snapshot_weightings["objective"].mean()}
    if "expansion" in has:
        plant("new wind", "wind", 0, 0, p_max_pu=series(0.1, 1), **growing, build_year=2040 * ("periods" in has))
    for name in ("north", "south") if "site" in has else ():
        site = {"site_cost": 200 * money * power, "site_group": "g", "site_group_max": 1}
        plant(name, "wind", 0, 0, p_nom_max=rng.choice([80 * power, 1e9]), **growing, **site)
    has |= _add_more(n, np.random.default_rng([seed, 1000]), power, money)
    own = np.random.default_rng([seed, 2000])
    if not has & {"scenarios", "quadratic"} and seed not in _AS_FOUND and own.random() < 0.25:
        has.add("candidates")
        for kind, x in (("Line", own.uniform(1, 5) / power), ("Transformer", own.uniform(0.01, 0.1))):
            ends = dict(zip(("bus0", "bus1"), own.choice(buses, 2, False), strict=True))
            site = {
                "s_nom_extendable": True,
                "s_nom_max": 150 * power,
                "site_cost": own.uniform(1, 500) * money * power,
            }
            n.add(
                kind,
                "candidate",
                x=x,
                s_nom=100 * power * (kind == "Transformer"),
                capital_cost=money / 10,
                **ends,
                **site,
            )
    if "co2 limit" in has:
        tonnes = 0.7 * n.snapshot_weightings["generators"] @ n.loads_t.p_set.sum(axis=1)
        n.add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=tonnes)
    if "shifting group" in has:
        n.loads.loc[buses[:2], ["shift_max_pu", "shift_group", "shift_span"]] = [
            0.3,
            "g",
            rng.choice(["day", "snapshot"]),
        ]
    n.buses["country"] = rng.choice(["X", "Y"], len(n.buses))
    n.buses.loc["0", "country"] = "X"
    if "scenarios" in has:
        n.set_scenarios({"calm": 0.3, "windy": 0.7})
        shares = n.generators_t.p_max_pu
        n.generators_t["p_max_pu"] = shares * [0.3 if at == "calm" and "mill" not in name else 1 for at, name in shares]
    return n, has


def _add_more(n, rng, power, money):
    """Add some of `MORE_FEATURES`, and give their names."""
    more, buses = {feature for feature in MORE_FEATURES if rng.random() < 0.25}, n.buses.query("carrier == 'AC'").index
    capital = money * n.snapshot_weightings["objective"].mean()

    def bus():
        return str(rng.choice(buses))

    def add_bus(name, carrier, **store):
        if name not in n.buses.index:
            n.add("Bus", name, carrier=carrier)
            n.add("Store", name, bus=name, e_nom=1e5 * power, **store)

    if more & {"compressor", "methane", "air capture"}:
        add_bus("co2 atmosphere", "co2", e_min_pu=-1)
    if "faint sun" in more:
        sun = pd.Series(rng.choice([1.2e-16, 1e-12, 3e-10, 1e-7, 1e-4, 0.3, 0.8], len(n.snapshots)), n.snapshots)
        sun.iloc[rng.integers(len(sun))] = 0.6
        growing = {"p_nom_extendable": True, "p_nom_max": rng.choice([np.inf, np.inf, 1e12, 30 * power])}
        n.add("Generator", "sun", bus=bus(), carrier="wind", p_max_pu=sun, capital_cost=15 * capital, **growing)
    if "free capacity" in more:
        place, growing = bus(), {"p_nom_extendable": True, "efficiency": 0.95, "marginal_cost": 0.01 * money}
        n.add("Bus", "cells", carrier="battery")
        n.add("Link", ["in", "out"], bus0=[place, "cells"], bus1=["cells", place], capital_cost=[capital, 0], **growing)
        n.add(
            "Store", "cells", bus="cells", e_nom_extendable=True, e_cyclic=True, capital_cost=rng.choice([0, capital])
        )
    if more & {"compressor", "methane"}:
        n.add("Bus", ["field", "pipe"], carrier=["raw gas", "piped gas"])
        n.add("Generator", "field", bus="field", carrier="gas", p_nom=300 * power, marginal_cost=10 * money)
        port = {"bus2": "co2 atmosphere", "efficiency2": 0.004} if "compressor" in more else {}
        n.add("Link", "compressor", bus0="field", bus1="pipe", efficiency=0.98, p_nom=300 * power, **port)
        port = {"bus2": "co2 atmosphere", "efficiency2": 0.2} if rng.integers(2) else {}
        if "methane" in more:
            add_bus("leaks", "ch4")
            port |= {"bus3": "leaks", "efficiency3": 0.3}
        n.add("Link", "engine", bus0="pipe", bus1=bus(), efficiency=0.4, p_nom=100 * power, **port)
    if "air capture" in more:
        add_bus("co2 stored", "co2 stored")
        ports = {"bus1": "co2 atmosphere", "bus2": "co2 stored", "efficiency": -2, "efficiency2": 2}
        n.add("Link", "capture", bus0=bus(), p_nom=10 * power, p_min_pu=rng.choice([0, 0.5]), **ports)
        n.add("Load", "lorries", bus="co2 atmosphere", p_set=-5 * power)
    if "absent supply" in more:
        places = n.buses.index[n.buses["carrier"].isin(["AC", "H2", "gas", "piped gas"])][-2:]
        n.add("Generator", places, " absent", bus=places, co2_factor=0.9, p_nom=[0, 50], p_max_pu=[1, 0])
    if "export" in more:
        selling = {"p_min_pu": -1, "p_max_pu": rng.choice([0, -0.5]), "marginal_cost": 40 * money}
        n.add("Generator", "export", bus=bus(), p_nom=10 * power, **selling)
    return more


@dataclass
class Known:
    """A plan `x`, over the columns of `problem`, that meets the limits on the network of `dispatch` at `cost`."""

    dispatch: Dispatch
    problem: object
    x: np.ndarray
    cost: float
    storage: str


def known_plans(seed, path, count):
    """Up to `count` sets of limits on one network. A plan that charges and discharges at once is passed over."""
    n, _ = draw(seed, 4 if PATHS[path] else None)
    n.buses["co2_intensity_max"] = np.where(n.buses["carrier"] == "AC", 1.0, np.nan)  # which limits the shedding
    with quiet_pypsa():
        dispatch = Dispatch(working_copy(n))
    dispatch.tables.network.buses["co2_intensity_max"] = np.nan
    plain = Program.from_linopy(dispatch.model)
    for number in range(count):
        rng = np.random.default_rng([seed, number])
        x, storage = _plain_plan(dispatch, plain, rng), str(rng.choice(["water_tank", "water_tank", "load_generator"]))
        if x is not None and dispatch.complements.holds(x):
            with quiet_pypsa():
                write_dispatch(dispatch, dispatch.by_label(x), 0.0)
            drop_limits(dispatch.tables.network)
            flow = cp.trace(dispatch.tables.network, storage)
            _limit(dispatch.tables.network, flow, rng)
            if number % 2:
                _add_rules(dispatch.tables.network, storage, rng)
            problem = formulate(dispatch, storage, 0.0).problem
            yield Known(dispatch, problem, x, problem.program.value(x), storage)


def _plain_plan(dispatch, plain, rng):
    """The optimum of PyPSA's own rows under random costs, by SciPy; then the cheapest values for our columns."""
    model, (columns, rows) = dispatch.model, labels_in_matrices(dispatch.model)

    def ours(items, labels):
        return np.isin(
            labels, [label for name, each in items.items() if name[:6] == "Carbon" for label in range(*each.range)]
        )

    own_rows, own_columns = ours(model.constraints, rows), ours(model.variables, columns)
    own_columns &= ~np.isin(
        columns,
        [each for name in model.variables if "Load" in name or "virtual" in name for each in range(*model[name].range)],
    )
    own_rows &= abs(plain.matrix) @ own_columns > 0  # those on shedding and shifting stay
    cost, upper = np.where(plain.cost > 0, rng.uniform(0.1, 1, plain.columns), 0.0), plain.upper.copy()
    cost[dispatch.complements.storage_columns] = 1e-3
    cost[plain.cost < 0] = rng.uniform(-0.5, 1, (plain.cost < 0).sum())
    cost[plain.cost >= 1e9] = 1e3
    if "north" in dispatch.tables.names("Generator"):
        upper[columns == model["Generator-p_nom"].labels.sel(name=str(rng.choice(["north", "south"]))).item()] = 0.0
    lower = plain.lower.copy()
    for kind in (kind for kind in ("Line", "Transformer") if f"Carbon-{kind}-virtual_flow" in model.variables):
        virtual, is_built = np.isin(columns, model[f"Carbon-{kind}-virtual_flow"].labels), rng.integers(2)
        lower[virtual], upper[virtual] = (0.0, 0.0) if is_built else (-np.inf, np.inf)
        if not is_built:
            upper[columns == model[f"{kind}-s_nom"].labels.sel(name="candidate").item()] = 0.0
    theirs = plain.keeping_rows(~own_rows)
    constraints = LinearConstraint(theirs.matrix, theirs.row_lower, theirs.row_upper)
    x = milp(cost, constraints=constraints, bounds=Bounds(lower, upper), integrality=plain.integer & ~own_columns).x
    if x is not None and own_columns.any():
        rest = plain.keeping_rows(own_rows).keeping_columns(own_columns, x)
        completed = solve_convex(HighsSession(), rest.keeping_rows(np.diff(rest.matrix.indptr) > 0), Clock(), 1e-9).x
        assert completed is not None, "our rows cut off PyPSA's plan"
        x[own_columns] = completed
    # A fuel curve's true fuel may break PyPSA's limit on CO2, which counts it.
    return None if x is None or theirs.broken_rows(x).any() else plain.rounded(x)


def _limit(n, flow, rng):
    """Caps and budgets at the plan's own values."""
    tables = flow.accounts.tables
    traced = flow.intensity.to_numpy().reshape(tables.steps, -1)
    chosen = rng.random(traced.shape[1]) < 0.6
    chosen[0] = True
    caps = np.where(chosen & ~np.isnan(traced), np.fmax.reduce(traced) if rng.integers(2) else traced, np.nan)
    n.buses_t["co2_intensity_max"] = tables.frame(_plausible(caps) + 1e-7, tables.buses)
    n.loads["co2_budget"] = np.nan
    if rng.random() < 0.4:
        rate = consumption(flow.accounts.traced)[0][:, 0] * np.nan_to_num(traced[:, 0]) * tables.hours("generators")
        budget = np.bincount(tables.horizon, rate).max()
        n.loads["co2_budget"] = np.where(n.loads.index.get_level_values(-1) == "0", budget + 1e-7 * abs(budget), np.nan)


def _add_rules(n, storage, rng):
    """Some of the other kinds of limit, each as tight as the plan's own worst span allows."""
    if rng.random() < 0.5:
        drop_limits(n)
    kinds = [("Load", "cap"), ("Link", "cap"), ("Load", "clean_share"), ("Link", "clean_share")]
    kinds += [("GlobalConstraint", "consumption"), ("GlobalConstraint", "imports")]
    chosen = [kinds[at] for at in rng.choice(len(kinds), 3, replace=False)]
    for component, kind in chosen:
        static = n.components[component].static
        if component == "GlobalConstraint":
            n.add(component, kind, type=f"co2_{kind}", zone="country=X", constant=0.0)
        elif len(static):
            energy = np.tile(_has_energy(Tables(n), component), len(static) // len(Tables(n).names(component)))
            static[RULES[kind].attribute] = np.where(energy, 0.0, np.nan)
            static["co2_averaging" if kind == "cap" else "clean_averaging"] = rng.choice(SPANS)
    if rng.random() < 0.3:
        n.buses["co2_averaging"] = rng.choice(SPANS)
    flow = cp.trace(n, storage)
    for standing in flow.accounts.compliance.standings:
        limit, static = standing.limit, n.components[standing.limit.component].static
        if (limit.component, limit.rule.name) in chosen:
            worst = pd.Series(np.fmax.reduce(standing.traced), flow.accounts.tables.names(limit.component))
            worst = (worst + 1e-7 * (1 + abs(worst))).reindex(static.index.get_level_values(-1)).to_numpy()
            if limit.rule.is_mean:
                static[limit.rule.attribute] = _plausible(worst) if limit.rule.name == "cap" else (1 - worst).clip(0, 1)
            else:
                static["constant"] = np.where(np.isnan(worst), static["constant"], worst)
    for component in ("Bus", "Load", "Link"):
        static = n.components[component].static
        for span in static.columns.intersection(["co2_averaging", "clean_averaging"]):
            if np.isnan(Tables(n).values(component, MODIFIERS[span])).all():
                del static[span]


def _plausible(caps):
    """Without those so high that they would be refused as lacking a unit."""
    return np.where(caps < 1.9, caps, np.nan)


def _has_energy(tables, component):
    return delivers(tables, component, carries_energy(tables))


def is_short(problem):
    """Whether the pooled relaxation shows too little clean power."""
    return MonolithicLp(Evaluator(problem), Context(HighsSession)).refutes(Clock())


def refuted(known):
    """The quick proofs that hold against a known plan. Its own dispatch must also be a plan of each step alone."""
    wrong, alone = ["short of clean power"] * is_short(known.problem), Alone(known.problem)
    for step in known.problem.steps if len(known.problem.steps) > 1 else ():
        if (cut := alone.extract(step)) is not None:
            own, x = cut[0], known.x[cut[1]]
            intensity, throughput = Evaluator(own).traced(x)
            if not own.program.admits(x) or (intensity > own.cap + 1e-5)[throughput > 1e-3].any():
                wrong.append(f"step {step} alone cuts off the plan")
    return wrong


def outside_the_knapsack(known):
    """Whether the ranges from transfer factors lose a flow of the plan, under a cut-off at its cost."""
    problem, relaxer, session = known.problem, Relaxer(known.problem), HighsSession()
    program, flows, which = BlockModel.of_all_steps(relaxer, initial_box(problem)).plain
    session.load(program)
    if (duals := session.solve(Clock()).duals) is None:
        return False
    low, high = flow_ranges(program, flows, duals, known.cost - problem.program.offset, Clock())
    flow = problem.flows.at(known.x)[which]
    return bool(((flow < low - 1e-6) | (flow > high + 1e-6)).any())


def false_claims(known, **options):
    """What is wrong with the relaxation and with a run, in words. The run takes the model that is already built."""
    problem, wrong, margin = known.problem, refuted(known), 1e-5 * max(abs(known.cost), 1.0)
    wrong += ["the knapsack cuts off the plan"] * outside_the_knapsack(known)
    if not problem.program.admits(known.x):
        wrong.append("our rows cut off PyPSA's plan")
    for cutoff in (np.inf, known.cost + margin):
        relaxer, box = Relaxer(problem, cutoff), initial_box(problem, cutoff)
        lifted = relaxer.lift(known.x, Evaluator(problem).traced(known.x)[0], box)
        if not relaxer.build(box).program.admits(lifted):
            wrong.append(f"the plan is not in the relaxation under the cut-off {cutoff}")
    with patch("carbonplan.planning.preparation.Dispatch", lambda *_: known.dispatch), guard_records() as false:
        result = cp.optimize(private_copy(known.dispatch.tables.network), storage=known.storage, workers=1, **options)
    wrong += [record.getMessage() for record in false] + [note for note in result.notes if "failed" in note]
    bounds = [*result.history["lower_bound"].dropna(), np.inf if result.status == "infeasible" else -np.inf]
    if max(bounds) > min(known.cost, np.inf if result.objective is None else result.objective + margin) + margin:
        wrong.append(f"{result.status} with a bound of {max(bounds)}, but a plan costs {known.cost}")
    return wrong, result
