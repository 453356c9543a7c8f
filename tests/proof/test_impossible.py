"""The quick proofs that there is no plan: by the clean supply, and by one step alone."""

import time

import numpy as np
import pandas as pd
import pytest
from grids import empty, problem_of
from horizons import decomposed, zones
from random_networks import is_short, known_plans, refuted

import carbonplan as cp
from carbonplan.formulation.alone import Alone
from carbonplan.search.monolithic import MonolithicLp
from carbonplan.search.search import Search
from carbonplan.search.strategy import Strategy


def town(cap, wind=(80, 0, 40), battery=100):
    """100 MW for three hours. Coal (1 t/MWh) makes up what 120 MWh of wind leave: 0.6 t/MWh at best."""
    n = empty("a", 3)
    n.add("Generator", "coal", bus="a", p_nom=500, marginal_cost=20, carrier="coal")
    share = pd.Series(wind, n.snapshots) / 100
    n.add("Generator", "wind", bus="a", p_nom_extendable=True, p_nom_max=100, capital_cost=1, p_max_pu=share)
    n.add("StorageUnit", "battery", bus="a", p_nom=battery, max_hours=4, cyclic_state_of_charge=True)
    n.add("Load", "town", bus="a", p_set=100)
    n.buses["co2_intensity_max"] = cap
    return n


@pytest.mark.parametrize(("cap", "short"), [(0.59, True), (0.61, False)])
@pytest.mark.slow
def test_clean_power_is_added_up_over_the_horizon(cap, short):
    assert is_short(problem_of(town(cap))) == short


@pytest.mark.slow
def test_a_shortage_ends_the_wait_for_the_first_plan_of_a_long_horizon(monkeypatch):
    n, stopped = zones("storage"), []
    n.buses["co2_intensity_max"] = 0.01

    def never(_, clock):
        for _ in range(600):
            time.sleep(0.0 if clock.expired else 0.1)
        stopped.append(clock.expired)

    monkeypatch.setattr(MonolithicLp, "first_plan", never)
    result = decomposed(n, workers=2)
    assert (result.route, result.status, stopped) == ("rounds", "infeasible", [True])


@pytest.mark.slow
def test_a_step_alone_has_its_storage_full_and_clean():
    """In the calm hour, 30 MW from the battery leave 0.7 t/MWh."""
    for cap, short in ((0.69, True), (0.71, False)):
        alone = Alone(problem_of(town(cap, battery=30)))
        assert [is_short(alone.extract(step)[0]) for step in range(3)] == [False, short, False]


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.slow
def test_neither_proof_holds_where_a_plan_is_known(seed):
    found = [refuted(known) for known in known_plans(seed, "windows", 2)]
    assert found
    assert not any(found)


@pytest.mark.slow
def test_a_step_that_has_no_plan_alone_is_proved_before_the_horizon_is_searched(monkeypatch):
    """There is wind enough for `b`, but in the last hour it reaches `b` only mixed with the coal that `c` needs."""
    n = empty("abc", 3)
    n.add("Generator", "coal", bus="a", p_nom=500, marginal_cost=20, carrier="coal")
    n.add("Generator", "wind", bus="a", carrier="wind", p_nom=200, p_max_pu=pd.Series([1, 1, 0.6], n.snapshots))
    n.add("Line", ["ab", "ac"], bus0="a", bus1=["b", "c"], x=0.1, s_nom=400)
    n.add("Load", ["b", "c"], bus=["b", "c"], p_set=100)
    n.buses["co2_intensity_max"] = [np.nan, 0.25, np.nan]
    searches, run = [], Search.run
    monkeypatch.setattr(
        Search, "run", lambda self, clock, thorough=True: searches.append(thorough) or run(self, clock, thorough)
    )
    assert not is_short(problem_of(n))
    result = cp.optimize(n, strategy=Strategy(one_block_nodes=0))
    assert (result.status, searches) == ("infeasible", [False])
    assert result.max_cap_excess == pytest.approx(80 / 200 - 0.25, abs=1e-4)
