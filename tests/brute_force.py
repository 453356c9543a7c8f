"""Random four-bus grids, and their optima by exhaustive sampling. Shares no code with the package."""

from dataclasses import dataclass

import numpy as np
from grids import empty
from scipy.stats import qmc

LINES = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)]
FACTORS = np.array([1.0, 0.4, 0.0])
BATTERY_MW, CHARGING, LINK_MW, LINK_EFFICIENCY, CAPITAL = 25.0, 0.9, 30.0, 0.9, 70.0


@dataclass
class Tiny:
    """Coal, gas and wind, optionally with a battery at bus 1, a lossy link from 0 to 3, and extendable wind."""

    seed: int
    storage: bool = False
    link: bool = False
    expansion: bool = False

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.hours = 2 if self.storage or self.expansion else 1
        self.reactance, self.rating = rng.uniform(1, 4, 5), rng.uniform(90, 160, 5)
        self.sited = rng.permutation(4)[:3]
        self.cost = np.array([rng.uniform(15, 25), rng.uniform(45, 60), 1.0])
        self.load = rng.uniform(15, 60, (self.hours, 4))
        self.wind = rng.uniform(0.2, 1, self.hours)
        self.wind_mw = 120.0 if self.expansion else 50.0
        self.cap = np.where(rng.random(4) < 0.7, rng.uniform(0.45, 0.75, 4), np.inf)
        self.cap[self.sited[0]] = min(self.cap[self.sited[0]], 0.85)

    def network(self):
        n = empty("0123", self.hours)
        n.buses["co2_intensity_max"] = self.cap
        for k, (start, end) in enumerate(LINES):
            n.add("Line", f"line {k}", bus0=str(start), bus1=str(end), x=self.reactance[k], r=0.1, s_nom=self.rating[k])
        for k, fuel in enumerate(("coal", "gas")):
            n.add("Generator", fuel, bus=str(self.sited[k]), carrier=fuel, p_nom=250, marginal_cost=self.cost[k])
        size = (
            {"p_nom_extendable": True, "p_nom_max": 120, "capital_cost": CAPITAL} if self.expansion else {"p_nom": 50}
        )
        n.add(
            "Generator",
            "wind",
            bus=str(self.sited[2]),
            carrier="wind",
            marginal_cost=1,
            p_max_pu=list(self.wind),
            **size,
        )
        for bus in range(4):
            n.add("Load", f"load {bus}", bus=str(bus), p_set=list(self.load[:, bus]))
        if self.storage:
            n.add("StorageUnit", "battery", bus="1", p_nom=BATTERY_MW, max_hours=2, efficiency_store=CHARGING)
        if self.link:
            n.add("Link", "link", bus0="0", bus1="3", p_nom=LINK_MW, efficiency=LINK_EFFICIENCY)
        return n

    def evaluate(self, coal, wind, link, battery):
        """Cost and worst breach of dispatches over (sample, hour). Gas balances; a positive battery discharges."""
        samples = len(coal)
        gas = self.load.sum(axis=1) + link * (1 - LINK_EFFICIENCY) - coal - wind - battery
        cost = (coal * self.cost[0] + gas * self.cost[1] + wind).sum(axis=1)
        cost += CAPITAL * (wind / self.wind).max(axis=1) * self.expansion
        incidence = np.array([np.eye(4)[start] - np.eye(4)[end] for start, end in LINES])
        admittance = incidence / self.reactance[:, None]
        shift_factors = admittance @ np.linalg.pinv(incidence.T @ admittance)
        breach, level, held = np.maximum(-gas, gas - 250).max(axis=1), np.zeros(samples), np.zeros(samples)
        for hour in range(self.hours):
            supply, carbon, received = np.zeros((samples, 4)), np.zeros((samples, 4)), np.zeros((samples, 4, 4))
            for bus, power, factor in zip(self.sited, (coal, gas, wind), FACTORS, strict=True):
                supply[:, bus], carbon[:, bus] = power[:, hour], power[:, hour] * factor
            out, into = battery[:, hour].clip(min=0), (-battery[:, hour]).clip(min=0)
            supply[:, 1] += out
            carbon[:, 1] += out * held
            net = (
                supply
                - self.load[hour]
                + np.outer(link[:, hour], [-1, 0, 0, LINK_EFFICIENCY])
                - np.outer(into, [0, 1, 0, 0])
            )
            flow = net @ shift_factors.T
            for k, (start, end) in enumerate(LINES):
                received[:, end, start] += flow[:, k].clip(min=0)
                received[:, start, end] += (-flow[:, k]).clip(min=0)
            received[:, 3, 0] += link[:, hour] * LINK_EFFICIENCY
            matrix = (abs(supply) + received.sum(axis=2) + 1e-9)[:, :, None] * np.eye(4) - received
            intensity = np.linalg.solve(matrix, carbon[..., None])[..., 0]
            held = (held * level + intensity[:, 1] * into * CHARGING) / (level + into * CHARGING + 1e-12)
            level = level + into * CHARGING - out
            breach = np.max(
                [breach, -level, (abs(flow) - self.rating).max(axis=1), (intensity - self.cap).max(axis=1)], axis=0
            )
        return cost, breach

    def evaluate_plan(self, n):
        nothing = np.zeros((1, self.hours))
        link = n.links_t.p0.to_numpy().T if self.link else nothing
        battery = n.storage_units_t.p.to_numpy().T if self.storage else nothing
        cost, breach = self.evaluate(
            *(n.generators_t.p[[fuel]].to_numpy().T for fuel in ("coal", "wind")), link, battery
        )
        return cost[0], breach[0]

    def cheapest_sample(self):
        """The least cost among a dense sample of feasible dispatches, refined about the best. At least the optimum."""
        unit = qmc.Sobol(4 * self.hours, seed=self.seed).random(2**10).reshape(-1, 4, self.hours)
        high = np.array(
            [
                [250.0] * self.hours,
                self.wind * self.wind_mw,
                [LINK_MW * self.link] * self.hours,
                [BATTERY_MW * self.storage] * self.hours,
            ]
        )
        low = high * np.array([0, 0, 0, -1])[:, None]
        best, centre = (np.inf, np.inf), (low + high) / 2
        for reach in 1.2 * 0.72 ** np.arange(24):
            points = (centre + (unit - 0.5) * reach * (high - low)).clip(low, high)
            cost, breach = self.evaluate(*points.swapaxes(0, 1))
            first = np.lexsort((cost, breach.clip(min=0)))[0]
            if (found := (max(breach[first], 0), cost[first])) < best:
                best, centre = found, points[first]
        return best[1] if best[0] == 0 else np.inf


KINDS = [{}, {"storage": True}, {"link": True}, {"expansion": True}, {"storage": True, "link": True, "expansion": True}]
