"""No tonne vanishes or counts twice on its way through links, and no power comes from nowhere."""

import numpy as np
import pytest
from grids import assert_conserved, at, empty, one_bus, record, tonnes

import carbonplan as cp
from carbonplan.accounting.ledger import check_conserved

AIR = {"bus2": "co2 atmosphere"}


def gas_chain(on_supply, on_turbine, stations=1, port=0.004, carriers=("raw", "piped", "local")):
    """Gas of 0.2 t/MWh passes `stations`, each of which burns 2 % of it, and then a turbine of 50 %."""
    n = empty("a")
    n.add("Bus", ["g0", "g1", "g2", "co2 atmosphere"], carrier=[*carriers, "co2"])
    n.add("Store", "air", bus="co2 atmosphere", e_nom=1e4, e_min_pu=-1)
    n.add("Load", "town", bus="a", p_set=100)
    n.add("Generator", "well", bus="g0", p_nom=1000, marginal_cost=20, co2_factor=0.2 * on_supply)
    for k in range(stations):
        ports = {**AIR, "efficiency2": port} if port else {}
        n.add("Link", f"station {k}", bus0=f"g{k}", bus1=f"g{k + 1}", efficiency=0.98, p_nom=1000, **ports)
    ports = {**AIR, "efficiency2": 0.2} if on_turbine else {}
    n.add("Link", "turbine", bus0=f"g{stations}", bus1="a", efficiency=0.5, p_nom=1000, **ports)
    return n


def traced(n):
    """The flows of a chain, by hand."""
    stations = len(n.links) - 1
    drawn = {f"station {k}": 200 / 0.98 ** (stations - k) for k in range(stations)} | {"turbine": 200.0}
    for port, rate in (("p0", 1.0), ("p1", -n.links["efficiency"]), ("p2", -n.links.get("efficiency2", 0.0))):
        flows = (n.links.index.to_series().map(drawn) * rate).where(n.links.get(f"bus{port[1]}", "") != "", 0.0)
        record(n, "Link", port, **flows)
    n.links_t["p"] = n.links_t.p0
    record(n, "Generator", "p", well=drawn["station 0"], **dict.fromkeys(n.generators.index[1:], 0.0))
    record(n, "Load", "p", **n.loads["p_set"])
    return cp.trace(n)


@pytest.mark.parametrize("carriers", [("raw", "piped", "local"), ("gas", "gas", "gas")])
@pytest.mark.parametrize("stations", [1, 2])
@pytest.mark.parametrize(("on_supply", "on_turbine"), [(True, False), (False, True), (True, True)])
def test_each_tonne_counts_once_wherever_its_factor_is_given(on_supply, on_turbine, stations, carriers):
    flow = traced(gas_chain(on_supply, on_turbine, stations, carriers=carriers))
    assert at(flow, "a") == pytest.approx(0.4 / 0.98**stations)
    assert flow.emissions["generation"] == pytest.approx(40 / 0.98**stations)
    assert_conserved(flow)


@pytest.mark.parametrize("port", [0, 0.004])
@pytest.mark.parametrize("bus", ["g0", "g1"])
def test_a_fuel_with_another_use_is_not_counted_again_at_the_turbine(bus, port):
    n = gas_chain(True, True, port=port)
    n.add("Load", "stoves", bus=bus, p_set=1e-9)
    assert at(traced(n), "a") == pytest.approx(0.4 / 0.98)


@pytest.mark.slow
def test_a_cap_holds_behind_a_compressor():
    n = gas_chain(True, False)
    n.add("Generator", "wind", bus="a", carrier="wind", p_nom=200, marginal_cost=100)
    n.buses.loc["a", "co2_intensity_max"] = 0.2
    assert cp.optimize(n, bound_time=0).objective == pytest.approx(49 * 20 / 0.49 + 51 * 100, rel=1e-5)


def test_a_port_does_not_erase_what_making_hydrogen_has_emitted():
    n = gas_chain(True, False, carriers=("H2", "H2", "H2"))
    assert at(traced(n), "a") == pytest.approx((0.2 + 0.004) / 0.49)


@pytest.mark.parametrize("sink", ["Store", "Generator"])
@pytest.mark.parametrize("carrier", ["ch4", "piped", "NOx"])
@pytest.mark.slow
def test_a_by_product_takes_no_share_of_the_carbon(carrier, sink, caplog):
    n = gas_chain(False, True)
    n.add("Bus", "side", carrier=carrier)
    if sink == "Store":
        n.add("Store", "side", bus="side", e_nom=1e4)
    else:
        n.add("Generator", "vent", bus="side", p_nom=1e4, p_min_pu=-1, p_max_pu=0)
    n.links.loc["turbine", ["bus3", "efficiency3"]] = "side", 0.3
    n.links["bus3"] = n.links["bus3"].fillna("")
    flow = cp.optimize(n).flow
    assert (at(flow, "a"), flow.emissions["loads"]) == (pytest.approx(0.4 / 0.98), pytest.approx(40 / 0.98))
    assert "'side' collects a by-product" in caplog.text


@pytest.mark.parametrize(("carrier", "buyer"), [("heat", "Load"), ("methane", "Load"), ("heat", "Generator")])
@pytest.mark.slow
def test_an_output_that_is_used_keeps_its_share(carrier, buyer):
    n = gas_chain(False, True, port=0)
    n.add("Bus", "side", carrier=carrier)
    selling = {"p_nom": 100, "p_min_pu": -1, "p_max_pu": 0, "marginal_cost": 5}
    n.add(buyer, "homes", bus="side", **({"p_set": 60} if buyer == "Load" else selling))
    n.links.loc["turbine", ["bus3", "efficiency3"]] = "side", 0.3
    n.links["bus3"] = n.links["bus3"].fillna("")
    assert tonnes(cp.optimize(n).flow, "homes") == pytest.approx(15)


@pytest.mark.parametrize(
    "absent",
    [
        {"p_nom": 0},
        {"p_nom": 9, "p_max_pu": 0},
        {"p_nom_extendable": True, "p_nom_max": 0},
        {"p_nom": 9, "active": False},
    ],
    ids=str,
)
def test_a_supply_that_cannot_run_changes_nothing(absent):
    n = gas_chain(True, True)
    n.add("Load", "stoves", bus="g1", p_set=1e-9)
    n.add("Generator", "import", bus="g0", co2_factor=0.9, **absent)
    assert at(traced(n), "a") == pytest.approx(0.4 / 0.98)


@pytest.mark.parametrize("carrier", ["H2", "gas"])
@pytest.mark.parametrize(("size", "cost"), [(0, 500), (100, 15 * 25 + 5 * 10)])
@pytest.mark.slow
def test_a_turbine_is_as_clean_as_the_fuel_that_it_gets(carrier, size, cost):
    n = empty("a")
    n.add("Bus", "fuel", carrier=carrier)
    n.add("Generator", ["green", "grey"], bus="fuel", p_nom=[100, size], marginal_cost=[25, 10], co2_factor=[0, 0.3])
    n.add("Link", "turbine", bus0="fuel", bus1="a", efficiency=0.5, p_nom=100)
    n.add("Load", "buyer", bus="a", p_set=10, clean_share_min=0.75)
    result = cp.optimize(n, bound_time=0)
    assert result.objective == pytest.approx(cost, rel=1e-4)
    assert result.flow.clean_share().item() == pytest.approx(0.75 if size else 1, abs=1e-4)


def with_heat(n, back):
    n.add("Bus", "heat", carrier="heat")
    n.add("Link", ["pump", "engine"], bus0=["a", "heat"], bus1=["heat", "a"], efficiency=[3, back], p_nom=50)


GAINS = {
    "cable": lambda n: n.add("Link", "cable", bus0="a", bus1="b", p_nom=9, p_min_pu=-1, efficiency=0.9),
    "booster": lambda n: n.add("Link", "booster", bus0="a", bus1="b", p_nom=9, efficiency=1.1),
    "battery": lambda n: n.add("StorageUnit", "battery", bus="a", p_nom=9, efficiency_dispatch=1.2),
    "tank": lambda n: n.add("Store", "tank", bus="a", e_nom=9, standing_loss=-0.1),
    "pump', Link 'engine": lambda n: with_heat(n, 0.4),
    "spring": lambda n: n.add("Process", "spring", bus0="a", bus1="b", rate0=0, rate1=1, p_nom=9),
}


@pytest.mark.parametrize("name", GAINS)
@pytest.mark.slow
def test_power_from_nothing_is_refused_under_a_limit(name):
    n = one_bus(cap=0.5)
    n.add("Bus", "b")
    GAINS[name](n)
    with pytest.raises(cp.InputError, match=f"'{name}'.*power that no source made"):
        cp.optimize(n)


@pytest.mark.slow
def test_a_heat_pump_is_no_such_gain():
    n = one_bus(cap=0.7)
    with_heat(n, 0.3)
    n.add("Load", "homes", bus="heat", p_set=30)
    assert cp.optimize(n, bound_time=0).objective == pytest.approx(110 * 35, rel=1e-5)


@pytest.mark.slow
def test_traced_power_that_no_source_made_meets_no_limit():
    n = one_bus(load=5)
    n.add("Bus", "b")
    n.add("Line", "line", bus0="a", bus1="b", x=1, s_nom=500)
    GAINS["cable"](n)
    n.links["p_nom"] = 100.0
    assert cp.optimize(n).objective == pytest.approx(0, abs=1e-6)
    n.loads["clean_share_min"] = 1.0
    with pytest.raises(cp.InputError, match=r"Bus 'a' .* no source made"):
        _ = cp.trace(n).breaches


def test_the_check_of_conservation_can_fail():
    flow = traced(gas_chain(True, False))
    check_conserved(flow.accounts.traced)
    flow.accounts.traced.intensity[0] = np.nextafter(0.3, 1)
    with pytest.raises(cp.InputError, match="not conserved"):
        check_conserved(flow.accounts.traced)


def test_a_bus_that_may_be_the_atmosphere_is_refused_under_a_limit():
    n = one_bus(cap=0.5)
    n.add("Bus", "sky", carrier="GHG")
    with pytest.raises(cp.InputError, match=r"'sky'.*'co2'"):
        cp.optimize(n)
