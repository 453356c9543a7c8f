import numpy as np
import pytest
from grids import assert_conserved, at, empty, record, tonnes

import carbonplan as cp


def with_battery(charge, discharge, level, coal, wind, **unit):
    n = empty("a", len(charge))
    n.add("Generator", ["coal", "wind"], bus="a", carrier=["coal", "wind"])
    n.add("StorageUnit", "battery", bus="a", **unit)
    n.add("Load", "town", bus="a", p_set=list(np.sum([coal, wind, discharge], axis=0) - charge))
    record(n, "Generator", "p", coal=coal, wind=wind)
    for attribute, values in (("p_store", charge), ("p_dispatch", discharge), ("state_of_charge", level)):
        record(n, "StorageUnit", attribute, battery=values)
    return n


@pytest.mark.parametrize("seed", range(4))
def test_the_water_tank_follows_the_papers_recursion(seed):
    rng, hours, keep, into, out = np.random.default_rng(seed), 2.0, 0.99, 0.95, 0.9
    net, (coal, wind) = rng.uniform(-5, 5, 12), rng.uniform(10, 50, (2, 12))
    charge, discharge = net.clip(min=0), (-net).clip(min=0)
    energy, carbon, levels, expected, bill = 150.0, 150 * 0.3, [], [], 0.0
    for t in range(12):
        kappa, tank = keep**hours if t else 1.0, carbon / energy
        bus = (coal[t] + tank * discharge[t]) / (coal[t] + wind[t] + discharge[t])
        carbon = kappa * carbon + hours * (bus * into * charge[t] - tank * discharge[t] / out)
        energy = kappa * energy + hours * (into * charge[t] - discharge[t] / out)
        bill += hours * (bus * charge[t] - tank * discharge[t])
        levels.append(energy)
        expected.append((bus, carbon))
    unit = {"efficiency_store": into, "efficiency_dispatch": out, "standing_loss": 1 - keep}
    n = with_battery(
        charge, discharge, levels, coal, wind, state_of_charge_initial=150, co2_intensity_initial=0.3, **unit
    )
    n.snapshot_weightings.loc[:, :] = hours
    flow = cp.trace(n)
    np.testing.assert_allclose(np.column_stack([at(flow, "a"), flow.tanks["carbon"][:, 0]]), expected, rtol=1e-10)
    assert tonnes(flow, "battery") == pytest.approx(bill)


def test_a_cyclic_tank_cannot_launder_carbon():
    n = with_battery([0, 10], [10, 0], [0, 10], coal=[0, 20], wind=[10, 0], cyclic_state_of_charge=True)
    flow = cp.trace(n)
    assert at(flow, "a") == pytest.approx([0.5, 1])
    assert flow.emissions["storage"] == pytest.approx(0)
    assert flow.mix(snapshots=n.snapshots[0]).loc["a"].to_dict() == pytest.approx({"coal": 10, "wind": 10})


def test_as_load_and_generator_storage_keeps_the_carbon():
    flow = cp.trace(with_battery([10, 0], [0, 10], [10, 0], coal=[20, 10], wind=[0, 0]), "load_generator")
    assert at(flow, "a") == pytest.approx([1, 0.5])
    assert flow.emissions["storage"] == pytest.approx(10)


def test_charging_while_discharging_is_accounted_for():
    flow = cp.trace(with_battery([20], [5], [5], coal=[30], wind=[10], efficiency_store=0.5))
    assert at(flow, "a") == pytest.approx(0.75)
    assert tonnes(flow, "battery") == pytest.approx(15 * 0.75)
    assert_conserved(flow)


def test_inflow_dilutes_a_reservoir_and_spill_leaves_at_its_intensity():
    n = with_battery([10, 0], [0, 10], [10, 10], coal=[10, 0], wind=[0, 0], inflow=[0, 30])
    record(n, "StorageUnit", "spill", battery=[0, 20])
    flow = cp.trace(n)
    assert at(flow, "a") == pytest.approx([1, 0.25])
    assert flow.mix(by="generator", of="load").loc["town"].to_dict() == pytest.approx(
        {"coal": 2.5, "StorageUnit battery": 7.5}
    )


def test_a_power_flow_without_levels_gets_them_from_its_power():
    n = empty("a", 2)
    n.add("Generator", "coal", bus="a", carrier="coal")
    n.add("Generator", "wind", bus="a", carrier="wind", p_set=[10, 20])
    n.add("Store", "store", bus="a", p_set=[-10, 10])
    n.add("Load", "town", bus="a", p_set=[10, 30])
    n.lpf()
    assert at(cp.trace(n), "a") == pytest.approx([0.5, 5 / 30])
