"""Presolve, interior point methods and certificates, against SciPy's own LP solver."""

import os
import threading
import time
from dataclasses import replace

import highspy
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

import carbonplan as cp
from carbonplan.clock import Clock
from carbonplan.formulation.program import Program
from carbonplan.solvers import gurobi, helper, interior
from carbonplan.solvers.backend import Session, Solution
from carbonplan.solvers.certificate import dual_bound, proves_infeasible
from carbonplan.solvers.convex import solve_convex
from carbonplan.solvers.highs import HighsSession
from carbonplan.solvers.presolve import Reduced


def random_program(seed, size=30):
    """Feasible and bounded, with fixed columns and rows of one, two and more entries."""
    rng = np.random.default_rng(seed)
    dense = np.zeros((size, size))
    for row in dense:
        chosen = rng.choice(size, rng.choice([1, 2, 2, 5]), replace=False)
        row[chosen] = rng.normal(size=len(chosen))
    x, room = rng.uniform(0, 50, size), rng.uniform(0, 20, (4, size))
    room[:2] *= rng.random(size) < 0.9
    room[2:] *= rng.random(size) < 0.6
    rows = sp.csr_array(dense), dense @ x - room[2], dense @ x + room[3]
    return Program(rng.normal(size=size), np.zeros(size), 7.0, x - room[0], x + room[1], np.zeros(size, bool), *rows)


def optimum(program):
    rows = LinearConstraint(program.matrix, program.row_lower, program.row_upper)
    return milp(program.cost, constraints=rows, bounds=Bounds(program.lower, program.upper)).fun + program.offset


@pytest.mark.parametrize("seed", range(25))
def test_presolve_gives_back_an_optimal_solution_and_optimal_duals(seed):
    program, session = random_program(seed), HighsSession()
    reduced = Reduced(program)
    assert reduced.program.columns < program.columns
    session.load(reduced.program)
    solution = session.solve(Clock())
    x, duals = reduced.restore(solution.x, solution.duals)
    assert program.admits(x)
    assert [program.value(x), dual_bound(program, duals, x)] == pytest.approx([optimum(program)] * 2, abs=1e-6)


@pytest.mark.parametrize("seed", range(25))
def test_no_duals_however_wrong_give_a_false_bound_or_a_false_proof(seed):
    program, rng = random_program(seed), np.random.default_rng(seed)
    for duals in rng.normal(size=(20, program.rows)) * 10.0 ** rng.integers(-6, 3, (20, 1)):
        assert dual_bound(program, duals, program.lower) <= optimum(program) + 1e-9
        assert not proves_infeasible(program, duals)


@pytest.mark.parametrize("seed", range(25))
def test_no_start_however_wrong_changes_the_optimum(seed):
    program = random_program(seed)
    session = HighsSession().loaded(program)
    session.start_from(np.random.default_rng(seed).uniform(-20, 70, program.columns))
    solution = session.solve(Clock())
    assert [solution.objective, solution.bound] == pytest.approx([optimum(program)] * 2, abs=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_a_milp_is_not_infeasible_on_the_solvers_word_alone(seed):
    class Denying(HighsSession):
        def _solve(self, *given):
            return Solution.infeasible() if self.branches else super()._solve(*given)

    program = replace(random_program(seed), integer=np.arange(30) < 4)
    rows = LinearConstraint(program.matrix, program.row_lower, program.row_upper)
    truth = milp(program.cost, integrality=program.integer, constraints=rows, bounds=(program.lower, program.upper))
    found = solve_convex(Denying(), program, Clock(), 1e-6)
    assert (found.x is not None) == truth.success
    if truth.success:
        assert program.admits(found.x)
        assert found.bound - 1e-6 <= truth.fun + program.offset <= found.objective + 1e-6
    else:
        assert found.bound == np.inf


@pytest.mark.parametrize("units", interior._UNITS)
def test_an_interior_point_method_finds_the_optimum_and_proves_infeasibility(units, monkeypatch):
    monkeypatch.setattr(interior, "_UNITS", [units])
    program = random_program(3, 80)
    solution = interior.solve_interior(program, Clock(), 1e-8)
    assert solution.bound <= optimum(program) == pytest.approx(solution.objective, rel=1e-6)
    assert solution.bound == pytest.approx(solution.objective, rel=1e-5)
    beyond = program.with_rows(sp.csr_array(program.cost[None]), -np.inf, optimum(program) - 7 - 20)
    assert interior.solve_interior(beyond, Clock(), 1e-8).bound == np.inf


def test_the_process_of_an_interior_point_method_serves_again_and_is_replaced_if_it_dies():
    helper.dismiss_helpers()
    first = interior.solve_interior(random_program(3), Clock(), 1e-8)
    (idle,) = helper._IDLE
    assert interior.solve_interior(random_program(3), Clock(), 1e-8).objective == first.objective
    assert [idle] == helper._IDLE
    idle.submit(os._exit, 1).exception()
    idle._process.join()  # its pipe closes a moment before it has ended

    assert interior.solve_interior(random_program(3), Clock(), 1e-8).objective == first.objective
    with pytest.raises(cp.SolverError, match="ended early: TypeError"):
        helper.ask([None, None, 0.0], Clock(), keep=True)
    assert not helper._IDLE


def test_the_clock_stops_an_interior_point_method():
    helper.dismiss_helpers()
    assert interior.solve_interior(random_program(3), Clock(time.time() + 0.02), 1e-8).outcome == "stopped"


@pytest.mark.parametrize("backend", [HighsSession, gurobi.GurobiSession])
def test_simplex_proves_infeasibility_and_gives_up_when_it_goes_on_too_long(backend, monkeypatch):
    program, session = random_program(5, 200), backend()
    session.load(program.with_rows(sp.csr_array(program.cost[None]), -np.inf, optimum(program) - 7 - 20))
    assert session.solve(Clock()).bound == np.inf
    monkeypatch.setattr(Session, "most_pivots", 1)
    session = backend()
    session.load(replace(program, offset=0.0))
    assert session.solve(Clock()).outcome == "failed"


@pytest.mark.parametrize(
    ("status", "cure"), [("kInfeasible", ("presolve", "off")), ("kUnknown", ("simplex_strategy", 4))]
)
def test_an_lp_that_highs_gets_wrong_is_solved_in_another_way(status, cure, monkeypatch):
    program, session = random_program(5), HighsSession()
    run, wrong = session._run, getattr(highspy.HighsModelStatus, status)
    monkeypatch.setattr(
        session, "_run", lambda clock: run(clock) if session._highs.getOptionValue(cure[0])[1] == cure[1] else wrong
    )
    session.load(program)
    assert session.guess(Clock()).objective == pytest.approx(optimum(program))


def test_sessions_of_one_thread_share_a_gurobi_environment_until_it_is_released():
    first, second = gurobi.GurobiSession(), gurobi.GurobiSession()
    assert first._licence is second._licence
    gurobi.release_licences()
    assert gurobi.GurobiSession()._licence is not first._licence


def test_a_session_that_a_clock_has_stopped_solves_the_next_program():
    def market_split(rows, columns):
        weights = np.random.default_rng(0).integers(0, 100, (rows, columns)).astype(float)
        matrix, half = sp.csr_array(np.hstack([weights, np.eye(rows), -np.eye(rows)])), weights.sum(axis=1) // 2
        whole, zeros = np.arange(columns + 2 * rows) < columns, np.zeros(columns + 2 * rows)
        return Program(1.0 * ~whole, zeros, 0.0, zeros, np.where(whole, 1, np.inf), whole, matrix, half, half)

    session, clock, easy = HighsSession(), Clock().branch(), market_split(3, 12)
    session.load(market_split(6, 50))
    threading.Timer(0.3, clock.halt).start()
    assert session.solve(clock).outcome == "stopped"
    session.load(easy)
    found = session.solve(Clock())
    rows, bounds = LinearConstraint(easy.matrix, easy.row_lower, easy.row_upper), Bounds(easy.lower, easy.upper)
    best = milp(easy.cost, constraints=rows, bounds=bounds, integrality=easy.integer).fun
    assert (found.outcome, found.objective) == ("optimal", pytest.approx(best))
