"""No false bound and no false proof: on random networks, and on the kinds of input that have caused them."""

import numpy as np
import pytest
import scipy.sparse as sp
from grids import empty, one_bus, problem_of
from random_networks import PATHS, false_claims, known_plans, options_for

import carbonplan as cp
from carbonplan.clock import Clock
from carbonplan.formulation.program import Program
from carbonplan.search.points import Evaluator
from carbonplan.solvers.convex import solve_milp
from carbonplan.solvers.highs import HighsSession


@pytest.mark.parametrize(
    "seed",
    [2] + [seed for seed in range(20) if seed != 2],
)
@pytest.mark.slow
def test_a_known_plan_is_in_the_relaxation_and_under_no_bound(seed):
    path, cases = list(PATHS)[seed % len(PATHS)], 0
    for known in known_plans(seed, path, 3):
        assert false_claims(known, **options_for(path))[0] == []
        cases += 1
    assert cases


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "plans", "optimum"), [(3214, 3, 3668.229), (4164, 1, 1197414.5), (4384, 4, 0.763329)])
def test_a_narrow_range_makes_no_site_impossible(seed, plans, optimum):
    """Caps of 1e-7 t/MWh, or a binary under 0.004. HiGHS found no solution with the better site built."""
    *_, known = known_plans(seed, "binary", plans)
    wrong, result = false_claims(known, **options_for("binary") | {"time_limit": None})
    assert (wrong, result.lower_bound) == ([], pytest.approx(optimum, rel=1e-4))


@pytest.mark.slow
def test_the_check_can_fail():
    known = next(known_plans(0, "plain", 3))
    known.cost = -abs(known.cost)
    assert len(false_claims(known, bound_time=0)[0]) == 2


@pytest.mark.parametrize("shedding", [1e7, 1e9, 1e12])
@pytest.mark.slow
def test_dear_shedding_on_every_bus_does_not_hide_the_real_costs(shedding):
    n = one_bus(hours=3, load=[100, 350, 50])
    n.add("StorageUnit", "battery", bus="a", p_nom=50, efficiency_store=0.9)
    n.add("Generator", [f"dear {k}" for k in range(9)], bus="a", p_nom=1000, marginal_cost=shedding)
    result = cp.optimize(n)
    cost = 20 * (100 + 50 + 300 + 50) + 50 * 5
    assert (result.status, result.objective, result.lower_bound) == (
        "optimal",
        pytest.approx(cost),
        pytest.approx(cost),
    )


@pytest.mark.parametrize("cap", [None, 0.6])
@pytest.mark.slow
def test_a_huge_big_m_builds_no_site_unpaid(cap):
    n = empty("ab")
    n.add("Load", ["a", "b"], bus=["a", "b"], p_set=[60, 40])
    n.add("Generator", ["gas a", "gas b"], bus=["a", "b"], carrier="gas", p_nom=100, marginal_cost=50)
    site = {"p_nom_extendable": True, "p_nom_max": 1e9, "site_cost": 300.0, "site_group": "g", "site_group_max": 1}
    n.add("Generator", ["wind a", "wind b"], bus=["a", "b"], carrier="wind", capital_cost=1, **site)
    n.buses["co2_intensity_max"] = np.nan if cap is None else cap
    assert cp.optimize(n).objective == pytest.approx(60 + 300 + 40 * 50)


@pytest.mark.parametrize("sites, nodes", [(2, None), (2, 200), (8, None)])
def test_a_site_that_a_huge_big_m_barely_opens_is_not_rounded_away(sites, nodes):
    # Columns: MW at each site, whether it is built, and MW not served. The best is 70 MW at one site: 70 + 300.
    each, ones = np.eye(sites), np.ones((1, sites))
    rows = np.block([[each, -1e9 * each, 0 * ones.T], [0 * ones, ones, 0], [ones, 0 * ones, 1]])
    program = Program(
        cost=np.r_[[1.0] * sites, [300.0] * sites, 1000],
        curvature=np.zeros(2 * sites + 1),
        offset=0.0,
        lower=np.zeros(2 * sites + 1),
        upper=np.r_[[1e9] * sites, [1.0] * sites, np.inf],
        integer=np.r_[[False] * sites, [True] * sites, False],
        matrix=sp.csr_array(rows),
        row_lower=np.r_[[-np.inf] * (sites + 1), 70],
        row_upper=np.r_[[0.0] * sites, 1, np.inf],
    )
    found = solve_milp(HighsSession(), program, Clock(), 1e-6, nodes)
    assert 70 <= found.bound <= 370 + 1e-6
    assert nodes or found.objective == pytest.approx(370)


@pytest.mark.slow
def test_the_masters_bound_holds_beside_a_huge_big_m():
    *_, known = known_plans(1035, "master", 2)
    assert false_claims(known, **options_for("master"))[0] == []


@pytest.mark.slow
def test_the_master_meets_a_tight_sum():
    *_, known = known_plans(9123, "master", 2)
    wrong, result = false_claims(known, **options_for("master") | {"time_limit": None, "bound_time": 0})
    assert (wrong, result.has_plan) == ([], True)


@pytest.mark.slow
def test_a_cyclic_store_over_one_snapshot_keeps_its_standing_loss_in_the_relaxation():
    n = one_bus(cap=0.7)
    n.add("Store", "store", bus="a", e_nom=100, e_min_pu=0.5, e_cyclic=True, standing_loss=0.1)
    result = cp.optimize(n, "binary")
    assert 3500 <= result.lower_bound <= result.objective == pytest.approx(105 * 35, rel=1e-5)


@pytest.mark.slow
def test_a_fuel_curve_runs_on_beyond_the_nominal_power():
    n = empty()
    n.add("Load", "town", bus="a", p_set=105)
    n.add(
        "Generator",
        "gas",
        bus="a",
        carrier="gas",
        p_nom=100,
        p_max_pu=1.1,
        marginal_cost=1,
        efficiency={0.0: 0.4, 1.0: 0.5},
    )
    assert cp.optimize(n).emissions["generation"] == pytest.approx(105 / 0.5 * 0.4)


@pytest.mark.slow
def test_a_load_that_must_take_coal_is_proved_impossible_before_any_search():
    n, seen = one_bus(cap=0.5), []
    n.generators.loc["coal", "p_min_pu"] = 0.2
    assert cp.optimize(n, workers=1, progress=seen.append).status == "infeasible"
    assert "bound" not in {progress.stage for progress in seen if progress.step}


def test_a_solvers_rounding_below_zero_earns_nothing_at_the_price_of_shedding():
    n = one_bus(cap=1.0)
    n.add("Generator", "shed", bus="a", p_nom=100, marginal_cost=1e12)
    problem = problem_of(n)
    assert Evaluator(problem)(np.array([100.0, 0.0, -1e-10])).cost == 2000


@pytest.mark.slow
def test_scip_s_bound_holds_beside_shedding_with_a_huge_range():
    """Without its heuristics for nonlinear programs, SCIP cannot stumble on a plan that it has cut off."""
    known = list(known_plans(4037, "global", 2))[1]
    blind = {f"heuristics/{name}/freq": -1 for name in ("subnlp", "multistart", "nlpdiving", "mpec", "undercover")}
    for seed in (1, 2):
        shuffled = {"randomization/permutationseed": seed, "randomization/permutevars": True}
        wrong, result = false_claims(known, method="global", time_limit=4, solver_options=blind | shuffled)
        assert wrong == []
        assert result.lower_bound <= 130_199_801_550 * (1 + 1e-6)
