"""Parts of a horizon: what is solved, what is not, and how the parts join."""

import numpy as np
import pandas as pd
import pytest
from grids import empty, one_bus

import carbonplan as cp
from carbonplan.cli import main

QUICK = {"bound_time": 0, "workers": 1}


def stored(component, periods=False, **more):
    """Dear and cheap hours in turn, under a cap that the storage's carbon counts towards."""
    n = empty(hours=8)
    if periods:
        n.set_snapshots(pd.MultiIndex.from_product([[2030, 2040], n.snapshots[:4]]))
        n.investment_periods = [2030, 2040]
    n.add("Load", "town", bus="a", p_set=np.array([60.0, 90, 0, 70, 80, 40, 90, 50]))
    n.add(
        "Generator", "coal", bus="a", carrier="coal", p_nom=300, marginal_cost=np.array([9.0, 30, 5, 40, 8, 7, 45, 6])
    )
    n.add("Generator", "gas", bus="a", carrier="gas", p_nom=300, marginal_cost=50)
    n.buses_t["co2_intensity_max"] = pd.DataFrame({"a": [1, 0.7, 0.6, 0.8, 1, 0.9, 0.7, 1]}, n.snapshots)
    size = {"e_nom": 80} if component == "Store" else {"p_nom": 40, "max_hours": 2}
    n.add(component, "tank", bus="a", standing_loss=0.05, **size, **more)
    return n


@pytest.mark.parametrize(
    ("component", "periods", "more", "overlap"),
    [
        ("StorageUnit", False, {"state_of_charge_initial": 50, "co2_intensity_initial": 0}, 1),
        ("StorageUnit", False, {"cyclic_state_of_charge": True}, 0),
        ("Store", False, {"e_cyclic": True, "e_min_pu": 0.2}, 1),
        ("Store", True, {"e_initial": 30, "co2_intensity_initial": 0}, 0),
        ("Store", True, {"e_initial": 30, "co2_intensity_initial": 0, "e_initial_per_period": True}, 1),
        ("StorageUnit", True, {"cyclic_state_of_charge_per_period": True}, 0),
        ("Store", True, {"e_initial": 30, "co2_intensity_initial": 0, "build_year": 2040}, 0),
    ],
)
@pytest.mark.slow
def test_the_joined_plan_of_a_rolling_loop_is_a_plan_of_the_whole(component, periods, more, overlap, caplog):
    n = stored(component, periods, **more)
    for first in (0, 3, 6):
        assert cp.optimize(n, snapshots=n.snapshots[first : first + 3 + overlap], **QUICK).has_plan
    assert cp.trace(n).breaches.empty
    assert "does not follow" not in caplog.text

    # PyPSA's own model of the whole horizon must admit it.
    whole, own = stored(component, periods, **more), n.components[component].dynamic
    model = whole.optimize.create_model(multi_investment_periods=periods)
    for name in ("e", "p") if component == "Store" else ("state_of_charge", "p_store", "p_dispatch"):
        variable = model[f"{component}-{name}"]
        found = variable.labels.copy(data=own[name].to_numpy().reshape(variable.shape))
        variable.update(lower=found - 1e-5, upper=found + 1e-5)
    assert model.solve(output_flag=False) == ("ok", "optimal")


@pytest.mark.slow
def test_an_idle_snapshot_is_a_solved_one():
    n = one_bus(hours=4, load=[50, 0, 50, 50])
    n.add("StorageUnit", "battery", bus="a", p_nom=50, state_of_charge_initial=50)
    assert sum(cp.optimize(n, snapshots=part).objective for part in (n.snapshots[:2], n.snapshots[2:])) == 2000


@pytest.mark.slow
def test_ramps_do_not_start_from_a_snapshot_that_was_never_solved():
    n = one_bus(hours=4)
    n.generators["ramp_limit_up"] = 0.1
    assert [cp.optimize(n, snapshots=n.snapshots[[hour]]).objective for hour in (0, 3)] == [2000, 2000]


@pytest.mark.parametrize("solver", ["carbonplan", "pypsa"])
@pytest.mark.slow
def test_a_snapshot_without_results_has_no_figures(solver, tmp_path):
    n = one_bus(hours=5)
    n.add("StorageUnit", "lake", bus="a", p_nom=10, inflow=10, state_of_charge_initial=5)
    part, unsolved = n.snapshots[1:3], [True, False, False, True, True]
    cp.optimize(n, snapshots=part) if solver == "carbonplan" else n.optimize(part)
    n.export_to_netcdf(tmp_path / "part.nc")
    for network in (n, cp.read(tmp_path / "part.nc")):
        flow = cp.trace(network)
        series = flow.intensity, flow.rates, flow.grid_average, flow.tanks["energy"], flow.clean_share()
        own = (network.generators_t.p, network.buses_t.marginal_price) * (solver == "carbonplan")
        for each in (*series, *own, cp.marginal_emissions(network)):
            assert np.isnan(np.asarray(each)).reshape(5, -1).all(axis=1).tolist() == unsolved
        assert flow.emissions["generation"] == pytest.approx(180)
        assert flow.mix(of="load").loc["town"].sum() == pytest.approx(200)
    assert cp.verify_ac(n).redispatch.index.equals(part)
    assert main(["trace", str(tmp_path / "part.nc"), "--marginal", "-o", str(tmp_path / "out")]) == 0
    assert "2030-03-01 04" not in (tmp_path / "out/report.html").read_text()
