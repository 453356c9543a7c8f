"""Plans under limits on one buyer, one electrolyser or one zone, judged by their premium."""

import json
from dataclasses import replace

import numpy as np
import pytest
from buyers import KINDS, ROUTES, with_site
from grids import one_bus

import carbonplan as cp
from carbonplan.clock import Clock
from carbonplan.decomposition.penalties import Penalties
from carbonplan.formulation.build import formulate
from carbonplan.formulation.dispatch import Dispatch
from carbonplan.formulation.price_taker import PriceTaker
from carbonplan.formulation.remote import near_nodes
from carbonplan.proof.premium import bound_by_mix
from carbonplan.results.words import premium_in_words
from carbonplan.search.horizon_lp import PLAIN
from carbonplan.search.horizon_slp import HorizonSlp
from carbonplan.search.points import Evaluator
from carbonplan.search.search import Search
from carbonplan.search.strategy import Context, Effort, Strategy
from carbonplan.solvers.options import backend_of

QUIET = {"include_objective_constant": False, "log_to_console": False}


def planned(n, route, **options):
    result = cp.optimize(n, **{"workers": 1, "bound_time": 0, "strategy": ROUTES[route]} | options)
    assert result.route == route
    return result


def problem_of(n):
    return formulate(Dispatch(n), "water_tank", 0.0).problem


def plain_cost(n):
    n.optimize(**QUIET)
    return n.objective


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_every_route_finds_about_the_same_premium(kind):
    results = [planned(with_site(kind), route) for route in ROUTES]
    plain = results[0].uncapped_objective
    least = min(result.objective for result in results) - plain
    for result in results:
        assert result.objective - plain <= 1.02 * least, result.route
        assert result.uncapped_objective == pytest.approx(plain, abs=0.02 * least), result.route
        assert result.premium_range[0] <= least * (1 + 1e-6) <= result.premium_range[1] * (1 + 2e-6)
        assert len(result.effect.limits), f"nothing binds on {result.route}"


@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        pytest.param("share", 3, id="the last step leaves too little capacity"),
        pytest.param("zone", 6, id="the limit is out of a step's reach"),
        pytest.param("zone", 10, id="a plan has capacity to spare"),
        pytest.param("zone", 13, id="a small step ends far under the limit"),
    ],
)
@pytest.mark.slow
def test_the_long_routes_agree_after_a_poor_step(kind, seed):
    rounds, master = (planned(with_site(kind, seed=seed), route).premium for route in ("rounds", "master"))
    assert master == pytest.approx(rounds, rel=0.025)


def given_capacities(kind, hours):
    """The site may build, and the grid can only be redispatched."""
    n = with_site(kind, hours)
    n.generators.loc["east wind", ["p_nom_extendable", "p_nom"]] = False, 400.0
    n.links.loc["import", "p_nom"] = 45.0
    n.remove("Link", "export")
    return n


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "zone"])
@pytest.mark.slow
def test_the_premium_is_that_of_the_global_method(kind):
    pytest.importorskip("pyscipopt")
    best = cp.optimize(given_capacities(kind, 3), "global", workers=1, time_limit=30)
    assert best.status == "optimal"
    for route in ROUTES:
        result = planned(given_capacities(kind, 3), route, bound_time=0.3)
        assert result.objective - best.objective <= 0.02 * best.premium + 1e-4 * best.objective, route
        assert result.lower_bound <= best.objective * (1 + 1e-6), route


@pytest.mark.parametrize("kind", ["share", "cap", "budget"])
@pytest.mark.slow
def test_the_grids_mix_bounds_the_premium(kind):
    n = given_capacities(kind, 48)
    problem, context = problem_of(n), Context(backend_of("highs", {}))
    plain = context.backend().loaded(problem.program).solve(Clock())
    search = Search(problem, plain.x, context)
    search.run(Clock(), thorough=False)
    bound = bound_by_mix(problem, plain, search.best, search.best.cost * (1 + 1e-6), context, Clock().within(30))
    assert (plain.objective + search.best.cost) / 2 <= bound <= planned(n, "rounds").objective


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.slow
def test_one_lp_that_counts_all_imports_as_unclean_is_no_cheaper(route):
    def row(n, _):
        n.model.add_constraints(n.model["Link-p"].sel(name="import").sum() <= 0.1 * 25 * 48, name="unclean")

    peer = with_site(hours=48, seed=3)
    peer.optimize(extra_functionality=row, **QUIET)
    result = planned(with_site("share", 48, seed=3), route)
    assert result.objective <= peer.objective + 0.005 * result.premium


@pytest.mark.slow
def test_the_master_prices_a_budget_as_a_change_of_it_does():
    def under(tonnes):
        n = with_site("budget", 48)
        n.loads.loc["buyer", "co2_budget"] = tonnes
        return n

    slope = (planned(under(50), "rounds").objective - planned(under(70), "rounds").objective) / 20
    assert planned(under(60), "master").effect.limits["price"].item() == pytest.approx(slope, rel=0.3)


@pytest.mark.parametrize("route", ["rounds", "master"])
@pytest.mark.slow
def test_a_limit_that_does_not_bind_adds_nothing(route):
    n = with_site("budget", 48)
    n.loads.loc["buyer", "co2_budget"] = 1e6
    result = planned(n, route)
    assert result.premium == pytest.approx(0, abs=1e-6 * result.objective)
    assert result.objective == pytest.approx(plain_cost(with_site(hours=48)), rel=2e-4)
    assert "The limits add nothing to the cost." in result.message


@pytest.mark.slow
def test_an_unfinished_baseline_is_not_published():
    """Plain OPF gets one round at a time, which leaves it far above its bound."""
    master = replace(ROUTES["master"].master, baseline=Effort(1e-3, 1), plain=Effort(1e-3, 1))
    n = with_site(hours=48)
    n.buses["co2_intensity_max"] = 0.5
    result = planned(n, "master", strategy=replace(ROUTES["master"], master=master))
    assert result.has_plan
    assert (result.uncapped_objective, result.premium, result.premium_range, result.effect) == (None,) * 4
    assert "uncapped" not in result.costs
    assert "not solved closely enough" in " ".join(result.notes)


@pytest.mark.slow
def test_with_integers_the_baseline_is_no_relaxation():
    def lumpy(kind):
        n = with_site(kind, 24)
        n.generators.loc["east wind", "p_nom_mod"] = 900.0
        return n

    relaxed, whole = plain_cost(with_site(hours=24)), plain_cost(lumpy(None))
    assert whole > 1.01 * relaxed
    assert planned(lumpy("share"), "rounds").uncapped_objective == pytest.approx(whole, rel=2e-3)


@pytest.mark.parametrize(("kind", "local"), [("share", True), ("cap", True), ("border", True), (None, False)])
def test_limits_are_local_if_most_demand_is_under_none(kind, local):
    assert problem_of(with_site(kind, 2)).is_local is local
    assert not problem_of(one_bus(cap=0.5)).is_local


def test_at_the_grids_prices_a_site_without_limits_plans_as_the_whole_does():
    problem = problem_of(with_site("share", 24))
    solve = lambda program: backend_of("highs", {})().loaded(program).solve(Clock())  # noqa: E731
    plain = solve(problem.program)
    intensity, throughput = Evaluator(problem).traced(plain.x)
    taker = PriceTaker(problem, near_nodes(problem, throughput))
    own = taker.at(plain.x, intensity, plain.duals, reach=50.0)
    assert own.shared.sum() == 3
    assert solve(own.program).objective == pytest.approx(own.program.value(plain.x[taker.places.columns]), rel=1e-7)
    assert Evaluator(own).traced(plain.x[taker.places.columns])[0] == pytest.approx(intensity[taker.places.nodes])


def test_the_premium_and_its_range_by_hand(three_bus):
    summary = json.loads(json.dumps(cp.optimize(three_bus).summary()))
    assert summary["premium"] == pytest.approx(10_500 - 6000, rel=1e-4)
    assert summary["premium_range"] == pytest.approx([4500, 4500], rel=1e-3)
    assert summary["uncapped_lower_bound"] == pytest.approx(6000)
    rough = replace(cp.optimize(three_bus), lower_bound=7000.0, uncapped_lower_bound=5900.0)
    assert rough.premium_range == pytest.approx((1000, 4600), rel=1e-4)
    assert np.isinf(replace(rough, uncapped_lower_bound=None).premium_range[1])


@pytest.mark.parametrize(
    ("least", "said"),
    [
        (0.0, ". Of that, none is proved to be needed, so this plan may be far from the best."),
        (12.39, ". Of that, at least 12.3 is proved to be needed, so this plan may be far from the best."),
        (45.0, ". Of that, at least 45 is proved to be needed."),
        (49.9, ", and no plan adds much less."),
    ],
)
def test_a_wide_range_is_called_wide(least, said):
    summary = {"effect": {"avoided": 1}, "objective": 1050, "uncapped_objective": 1000, "premium": 50}
    assert premium_in_words(summary | {"premium_range": [least, 50]}) == "The limits add 50 (+5 %) to the cost" + said


@pytest.mark.slow
def test_on_the_master_a_project_pays_prices_that_cover_the_grids_capacity():
    """Only plants that must be built can serve it, so a price with those held would be their running cost."""
    n = with_site("share", 24)
    n.buses["project"] = ["", "", "", "acme"]
    n.generators.loc["north gas":"south gas", ["p_nom", "p_nom_extendable", "capital_cost"]] = 0.0, True, 24 * 15.0
    n.generators.loc["coal", "p_nom"], n.loads.loc["buyer", "clean_share_min"] = 100.0, 0.3
    whole, master = (planned(n.copy(), route).projects.loc["acme"] for route in ("whole", "master"))
    assert master["cost_per_mwh"] == pytest.approx(whole["cost_per_mwh"], rel=0.05)


def test_a_change_of_margin_reaches_the_windows_shares_in_both_directions(in_windows):
    n = one_bus(12, 10)
    n.loads["co2_budget"] = 60.0
    layout = in_windows(n).layout
    shares = np.array([10.0, 20.0, 30.0])
    for allowed in (54.0, 66.0):
        program = replace(layout.program, row_upper=np.array([allowed]))
        assert layout.scaled_to_allowances(shares, program) == pytest.approx(shares * allowed / 60)


@pytest.mark.parametrize(("overdraft", "cost"), [(1e-3, 120 * 20), (4.0, 120 * 20 + 60 * 50)])
def test_windows_overdraw_their_shares_only_while_that_is_cheaper_than_clean_power(in_windows, overdraft, cost):
    """Coal alone brings 120 t, and gas saves a tonne for 50."""
    n = one_bus(12, 10)
    n.loads["co2_budget"] = 60.0
    method = in_windows(n)
    point = method.exact(PLAIN, Clock())
    lp = HorizonSlp(method, Strategy().master, 50.0).linearised(point, 1.0, np.inf)
    point = method.exact(replace(lp, overdraft=overdraft), Clock())
    assert point.cost == pytest.approx(cost, rel=1e-3)


def test_penalties_stop_rising_at_a_price_per_tonne_and_are_eased_for_moves_alone(in_windows):
    n = one_bus(12, 10)
    n.loads["co2_budget"] = 60.0
    layout = in_windows(n).layout
    first = Penalties(layout, 100.0, np.full(layout.program.columns, 10.0), np.ones((3, 2)))
    free, held = first, first.up_to(6400.0)
    for _ in range(6):
        free, held = (each.raised(np.array([True, True]), 4.0) for each in (free, held))
    assert free.factors[0].tolist() == [4096, 4096]
    assert held.factors[0].tolist() == [64, 1024]
    assert free.up_to(6400.0).factors[0].tolist() == [64, 640]
    assert held.up_to(np.inf).raised(np.array([True, False]), 4.0).factors[0].tolist() == [256, 1024]
    assert free.eased().factors[0].tolist() == [4096, 16]
