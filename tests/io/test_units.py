"""A unit that could mean two things is refused."""

import pandas as pd
import pytest
from grids import one_bus

import carbonplan as cp


@pytest.mark.parametrize("place", ["factor", "carrier", "series"])
def test_an_intensity_per_kg_is_only_for_hydrogen(place):
    n = one_bus(cap=0.5)
    if place == "factor":
        n.generators["co2_factor"] = ["2.4 kg/kg", "0"]
    elif place == "carrier":
        n.carriers["co2_emissions"] = ["2.4 t/t", "0.4", "0", "0"]
    else:
        n.buses_t["co2_intensity_max"] = pd.DataFrame({"a": ["3 kg/kg"]}, n.snapshots)
    with pytest.raises(cp.InputError, match=r"'(coal|a)'.*hydrogen"):
        cp.optimize(n)


@pytest.mark.parametrize(("unit", "budget"), [("MtCO2", 7e7), ("kt", 7e4), ("MTCO2e", None), ("MT", None)])
def test_only_mt_with_a_small_t_is_a_million_tonnes(unit, budget, tmp_path):
    (tmp_path / "buses.csv").write_text("name\na\n")
    (tmp_path / "loads.csv").write_text(f"name,bus,p_set,co2_budget [{unit}]\ntown,a,100,70\n")
    if budget is None:
        with pytest.raises(cp.InputError, match="MT"):
            cp.read(tmp_path)
    else:
        assert cp.read(tmp_path).loads.at["town", "co2_budget"] == budget
