"""The route for grids of thousands of buses."""

import pytest
from grids import independent_check, shared

import carbonplan as cp
from carbonplan.search.strategy import Strategy


@pytest.mark.slow
@pytest.mark.parametrize("rank", [0, 5, 9])
def test_one_cap_costs_what_simplex_finds(rank):
    """Only coal reaches the dirtiest bus, so there the steps by an interior point method cycle."""
    n = cp.read("ieee39")
    n.set_snapshots(n.snapshots[:1])
    n.remove("StorageUnit", n.storage_units.index)
    del n.buses["co2_intensity_max"]
    cp.optimize(n)
    dirtiest = n.buses_t["co2_intensity"].iloc[0][n.loads["bus"]].sort_values(ascending=False)
    name = dirtiest.index[rank]
    n.buses.loc[name, "co2_intensity_max"] = 0.85 * dirtiest[name]
    usual = cp.optimize(n, bound_time=0)
    large = cp.optimize(n, bound_time=0, strategy=Strategy(large_step=0, interior_size=0))
    assert (usual.route, large.route) == ("whole", "rounds")
    assert usual.premium > 0
    assert large.premium <= 1.02 * usual.premium


@pytest.mark.slow
def test_california_gets_a_plan_that_the_independent_check_passes(tmp_path):
    n = cp.read(shared("cases/cats_hour.nc"))
    result = cp.optimize(n, bound_time=0)
    assert result.objective <= 754_329  # where a search by simplex ends
    n.export_to_netcdf(tmp_path / "solved.nc")
    independent_check("cats_hour", tmp_path / "solved.nc")
