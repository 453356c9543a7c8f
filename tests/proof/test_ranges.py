"""Ranges that come from a division or a dual stay valid under noise and huge values."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from grids import empty
from horizons import decomposed

import carbonplan as cp
from carbonplan.formulation.program import Program
from carbonplan.rounding import HUGE, upper_end, without_huge


@pytest.mark.parametrize("seed", range(20))
def test_no_implied_bound_cuts_off_a_point_that_meets_the_rows_to_rounding(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(12, 8)) * 10.0 ** rng.choice([-16, -12, -9, -5, 0, 0, 0, 4], (12, 8))
    matrix *= rng.random((12, 8)) < 0.4
    x = rng.random(8) * 10.0 ** rng.choice([0, 2, 7], 8)
    exact = np.array([float(sum(Fraction(a) * Fraction(b) for a, b in zip(row, x, strict=True))) for row in matrix])
    held = rng.random(8) < 0.6
    lower, upper = np.where(held, x, 0.0), np.where(held, x, rng.choice([np.inf, 1e15], 8))
    program = Program(
        np.zeros(8), np.zeros(8), 0.0, lower, upper, np.zeros(8, bool), sp.csr_array(matrix), exact, exact
    )
    low, high = program.implied_bounds()
    assert (low <= x + 1e-4).all()
    assert (x <= high + 1e-4).all()


def test_a_reduced_cost_that_is_noise_gives_no_range():
    assert upper_end(1400.0, 0.0, np.array([7e-15, 0.0, 2.0])).tolist() == [np.inf, np.inf, 700.0]
    low, high = without_huge(np.array([-2e17, 3e12, -5.0]), np.array([2e17, 4e12, 5.0]))
    assert (low.tolist(), high.tolist()) == ([-np.inf, HUGE, -5.0], [np.inf, np.inf, 5.0])


@pytest.mark.parametrize("dusk", [1.2e-16, *(each for each in (1e-11, 1e-9, 1e-7))])
@pytest.mark.slow
def test_faint_sun_costs_no_bound(dusk):
    """A tenth of 1,200 MWh must be solar. A MW gives 3 MWh for 150, so 40 MW are built, and gas serves the rest."""
    n = empty("a", 12)
    n.add("Load", "town", bus="a", p_set=100, co2_intensity_max=0.36, co2_averaging="year")
    n.add("Generator", "gas", bus="a", carrier="gas", p_nom=200, marginal_cost=40)
    sun = pd.Series([0, 0, dusk, 0.2, 0.5, 0.8, 0.8, 0.5, 0.2, dusk, 0, 0], n.snapshots)
    n.add("Generator", "sun", bus="a", carrier="wind", p_nom_extendable=True, capital_cost=150, p_max_pu=sun)
    result = cp.optimize(n, workers=1, bound_time=20)
    assert (result.status, result.notes) == ("optimal", ())
    assert result.lower_bound == pytest.approx(40 * 150 + 1080 * 40, rel=2e-4)


@pytest.mark.slow
def test_unbounded_capacities_do_not_fail_the_bound_by_steps():
    rng, n = np.random.default_rng(3), empty("abc", 24)
    n.add("Line", ["ab", "bc", "ca"], bus0=["a", "b", "c"], bus1=["b", "c", "a"], x=1, s_nom=400)
    n.add("Load", ["a", "b", "c"], bus=["a", "b", "c"], p_set=rng.uniform(100, 200, (24, 3)))
    n.add("Generator", ["coal", "gas"], bus=["a", "c"], carrier=["coal", "gas"], p_nom=600, marginal_cost=[25, 60])
    growing = {"p_nom_extendable": True, "capital_cost": 24 * 22}
    n.add("Generator", ["west", "east"], bus=["b", "c"], carrier="wind", p_max_pu=rng.random((24, 2)), **growing)
    n.loads.loc["c", "co2_intensity_max"] = 0.25
    result = decomposed(n, "master")
    assert result.notes == ()
    assert result.uncapped_objective * 0.99 < result.lower_bound <= result.objective
