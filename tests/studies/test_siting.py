"""Siting with shapes, budgets and screening."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from grids import one_bus

import carbonplan as cp
from carbonplan.cli import main
from carbonplan.graph.tables import Tables
from carbonplan.studies import batch, siting
from carbonplan.studies.runs import StudyRun
from carbonplan.studies.screening import NewLoad


def by_night_and_day():
    """Coal at 20 in both hours; in the second, wind at 5 serves everything."""
    n = one_bus(hours=2)
    n.add("Generator", "wind", bus="a", carrier="wind", p_nom=500, p_max_pu=[0, 1], marginal_cost=5)
    return n


@pytest.mark.parametrize(
    ("load", "added", "footprint"),
    [
        ({"cap": 1.0, "profile": [0.5, 1]}, 5 * 20 + 10 * 5, 5),
        ({"cap": 1.0, "shift_max_pu": 0.4}, 6 * 20 + 14 * 5, 6),
        ({"budget": 7.0}, 110 * 35 - 2000 + 10 * 5, 7),
    ],
)
@pytest.mark.slow
def test_a_load_with_a_shape_flexibility_or_a_budget(load, added, footprint):
    table = cp.site(by_night_and_day(), 10, **load, workers=1)
    assert (table["added_cost"].item(), table["footprint"].item()) == pytest.approx((added, footprint), abs=1e-2)


@pytest.mark.parametrize(
    "text",
    ["profile\n0.5\n1\n", "Time;Load (kW)\n01.03.2030 01:00;10000\n01.03.2030 00:00;5000\n", "profile (%)\n50\n100\n"],
)
@pytest.mark.slow
def test_a_profile_from_a_table(text, tmp_path):
    by_night_and_day().export_to_netcdf(tmp_path / "case.nc")
    (tmp_path / "profile.csv").write_text(text)
    flags = ["--load", "10", "--cap", "1", "--profile", str(tmp_path / "profile.csv"), "--workers", "1"]
    assert main(["site", str(tmp_path / "case.nc"), *flags, "-o", str(tmp_path / "out")]) == 0
    assert pd.read_csv(tmp_path / "out/sites.csv")["added_cost"].item() == pytest.approx(150, abs=1e-2)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "a cap or a budget"),
        ({"cap": 1, "profile": [1]}, "1 values for 2 snapshots"),
        ({"cap": 1, "profile": [1, -1]}, "01:00:00 must be a number of 0 or more"),
        ({"cap": 1, "top": 0}, "top must be"),
    ],
)
def test_a_bad_load_is_refused(given, message):
    with pytest.raises(cp.InputError, match=message):
        cp.site(by_night_and_day(), 10, **given)


def islands():
    n = one_bus()
    n.add("Bus", ["windy", "dear", "dark"])
    plants = {"carrier": ["wind", "wind", "coal"], "marginal_cost": [5, 900, 10], "p_nom": 100}
    n.add("Generator", ["farm", "far farm", "diesel"], bus=["windy", "dear", "dark"], **plants)
    n.add("Load", ["windy", "dear", "dark"], bus=["windy", "dear", "dark"], p_set=50)
    return n


@pytest.mark.slow
def test_screening_keeps_the_best_and_a_hopeless_site_says_how_far_it_got():
    every = cp.site(islands(), 10, 0.5, workers=1).set_index("bus")
    assert every.loc["dark", ["lowest_intensity", "proved_out_of_reach"]].tolist() == [pytest.approx(1.0), True]
    best = cp.site(islands(), 10, 0.5, top=1, workers=1)
    assert (best["bus"].item(), best["estimate"].item()) == (every.index[0], pytest.approx(50, abs=1e-3))


@pytest.mark.slow
def test_a_sites_better_dispatch_mends_the_base_and_the_study_resumes(three_bus, tmp_path, monkeypatch):
    solve, runs = siting._Sited.solve, []

    def unlucky(job, n):
        runs.append(job.bus)
        return solve(job, n) if job.bus or job.again else replace(solve(job, n), objective=11_000.0, status="feasible")

    monkeypatch.setattr(siting._Sited, "solve", unlucky)
    table = cp.site(three_bus, 1, 1.0, ["harbour"], folder=tmp_path, workers=1)
    assert table["objective"].item() - table["added_cost"].item() == pytest.approx(10_500, rel=1e-4)
    monkeypatch.setattr(batch, "_run", None)
    assert np.isclose(
        cp.site(three_bus, 1, 1.0, ["harbour"], folder=tmp_path, workers=1)["added_cost"], table["added_cost"]
    )


@pytest.mark.parametrize(("lowest", "far"), [(0.31, False), (0.33, True), (None, False)])
def test_only_a_site_that_came_near_its_cap_is_searched_again(three_bus, lowest, far):
    job = siting._Sited(
        {},
        load=NewLoad.of(Tables(three_bus), 1, None, 0.0, cap=0.3, budget=None, clean_share=None, hydrogen=False),
        bus="city",
    )
    assert siting._far_off(job, StudyRun("no_solution", "", measures={"lowest_intensity": lowest})) == far
