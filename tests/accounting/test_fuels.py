"""Each tonne once: where fuels are burnt through ports to the atmosphere, generation is what the air gains."""

import numpy as np
import pytest
from grids import assert_conserved, at, empty, one_bus

import carbonplan as cp


def sector_coupled(gas, oil, hours=3):
    """PyPSA-Eur's conventions: fuel buses with stores, ports on every use, biogas, capture and synthetic gas."""
    n = empty(["grid"], hours)
    n.carriers.loc["gas", "co2_emissions"] = gas
    n.add("Carrier", ["oil", "co2", "biogas"], co2_emissions=[oil, -1.0, 0.0])
    buses = {"EU gas": "gas", "EU oil": "oil", "biogas": "biogas", "heat": "rural heat", "H2": "H2"}
    buses |= {"co2 atmosphere": "co2", "co2 stored": "co2 stored"}
    n.add("Bus", list(buses), carrier=list(buses.values()))
    n.add(
        "Store",
        ["air", "cavern"],
        bus=["co2 atmosphere", "co2 stored"],
        carrier=["co2", ""],
        e_nom=1e5,
        e_min_pu=[-1, 0],
    )
    n.add(
        "Store",
        ["gas", "oil"],
        bus=["EU gas", "EU oil"],
        carrier=["gas", "oil"],
        e_nom=200,
        e_initial=[0, 40],
        e_cyclic=[True, False],
    )
    supplies = {"bus": ["EU gas", "EU oil", "biogas"], "carrier": ["gas", "oil", "biogas"], "p_nom": [500, 500, 30]}
    n.add("Generator", ["gas", "oil", "biogas"], **supplies, marginal_cost=np.outer([1, 2, 3][:hours], [10, 12, 1]))
    n.add("Generator", "wind", bus="grid", carrier="wind", p_nom=200, p_max_pu=[0, 1, 0.1][:hours])
    n.add("Load", ["homes", "heat"], bus=["grid", "heat"], p_set=[100, 50])
    air = {"bus2": "co2 atmosphere", "p_nom": 400}
    n.add("Link", "CCGT", bus0="EU gas", bus1="grid", efficiency=0.5, efficiency2=0.2, **air)
    n.add(
        "Link",
        "CC",
        bus0="EU gas",
        bus1="grid",
        bus3="co2 stored",
        efficiency=0.4,
        efficiency2=0.02,
        efficiency3=0.18,
        p_min_pu=0.1,
        **air,
    )
    n.add("Link", "boiler", bus0="EU oil", bus1="heat", efficiency=0.9, efficiency2=0.26, **air)
    n.add("Link", "upgrade", bus0="biogas", bus1="EU gas", efficiency2=-0.2, **air)
    n.add("Link", "electrolysis", bus0="grid", bus1="H2", efficiency=0.7, p_nom=100)
    n.add("Link", "Sabatier", bus0="H2", bus1="EU gas", bus2="co2 stored", efficiency=0.8, efficiency2=-0.16, p_nom=100)
    return n


@pytest.mark.parametrize(("gas", "oil", "own"), [(0, 0, np.nan), (0.2, 0.26, np.nan), (0.2, 0, 0.0), (0, 0.3, 0.25)])
@pytest.mark.slow
def test_generation_is_what_the_atmosphere_gains_in_every_snapshot(gas, oil, own):
    n = sector_coupled(gas, oil)
    n.generators.loc["gas", "co2_factor"], n.buses.loc["grid", "co2_intensity_max"] = own, 0.2
    flow = cp.optimize(n, bound_time=0).flow
    assert (n.links_t.p0[["upgrade", "Sabatier", "boiler"]].sum() > 1).all()
    np.testing.assert_allclose(flow.rates["generation"], -n.stores_t.p["air"], atol=1e-5)
    assert_conserved(flow)


@pytest.mark.slow
def test_a_use_without_a_port_takes_the_largest_factor_and_says_so(caplog):
    n = sector_coupled(0.2, 0, hours=1)
    n.add("Generator", "import", bus="EU gas", p_nom=100, marginal_cost=0.5)
    n.add("Load", "industry", bus="EU gas", p_set=25)
    flow = cp.optimize(n).flow
    assert flow.emissions["generation"] == pytest.approx(n.stores_t.e["air"].iloc[-1] + 25 * 0.2)
    assert "Generator 'import'" in caplog.text


@pytest.mark.slow
def test_pypsa_eurs_limit_on_the_atmosphere_holds_unless_the_user_adds_it():
    def own(n, _):
        n.model.add_constraints(n.model["Store-e"].sel(name="air").isel(snapshot=-1) <= 15, name="GlobalConstraint-CO2")

    for extra, tonnes in ((None, 10), (own, 15)):
        n = sector_coupled(0, 0, hours=1)
        n.add("GlobalConstraint", "CO2", type="co2_atmosphere", sense="<=", constant=10)
        n.add("Generator", "dear", bus="grid", carrier="wind", p_nom=200, marginal_cost=300)
        n.add("Generator", "dear heat", bus="heat", carrier="wind", p_nom=200, marginal_cost=300)
        result = cp.optimize(n, extra_functionality=extra)
        assert result.emissions["generation"] == pytest.approx(tonnes)
        assert n.global_constraints.at["CO2", "mu"] < 0


def test_a_lossy_link_that_may_run_backwards_is_named(caplog):
    n = one_bus()
    n.add("Bus", "b")
    n.add("Link", "cable", bus0="a", bus1="b", p_nom=1, p_min_pu=-1, efficiency=0.9)
    n.lpf()
    n.generators_t.p["coal"] = 100.0
    cp.trace(n)
    assert "'cable' has losses" in caplog.text


@pytest.mark.parametrize(("cyclic", "intensities"), [(True, [1, 1, 0, 0]), (False, [1, 1, 0.5, 0])])
@pytest.mark.slow
def test_a_rolling_horizon_is_traced_window_by_window(cyclic, intensities, caplog):
    n = empty("a", 4)
    n.add("Load", "town", bus="a", p_set=100)
    n.add("Generator", "coal", bus="a", carrier="coal", p_nom=500, marginal_cost=-1, p_max_pu=[1, 1 - cyclic, 0, 0])
    n.add(
        "Generator",
        "wind",
        bus="a",
        carrier="wind",
        p_nom=500,
        marginal_cost=10,
        p_max_pu=[0, 0, 0.1 * (1 - cyclic), 1],
    )
    unit = {"max_hours": 4, "p_nom": 200} if cyclic else {"max_hours": 1, "p_nom": 50, "standing_loss": 0.1}
    n.add("StorageUnit", "battery", bus="a", cyclic_state_of_charge=cyclic, **unit)
    n.optimize.optimize_with_rolling_horizon(horizon=2)
    np.testing.assert_allclose(at(cp.trace(n), "a"), intensities, atol=1e-6)
    assert "does not follow" not in caplog.text
