"""The proximal master's step, against SciPy's own solver."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, minimize

from carbonplan.formulation.program import Program
from carbonplan.solvers.cutting_planes import Cut, ProximalMaster
from carbonplan.solvers.highs import HighsSession


@pytest.mark.parametrize("seed", range(5))
def test_a_step_gains_all_that_it_can_though_faint_slopes_are_left_out(seed, columns=8, terms=3):
    rng, zeros = np.random.default_rng(seed), np.zeros(columns)
    no_rows = sp.csr_array((0, columns)), zeros[:0], zeros[:0]
    program = Program(rng.normal(size=columns), zeros, 0.0, zeros - 1, zeros + 1, zeros > 0, *no_rows)
    master, term = ProximalMaster(program, terms, HighsSession), np.repeat(range(terms), 4)
    slopes = rng.normal(size=(terms, columns))[term] + rng.normal(size=(len(term), columns)) * np.logspace(
        0, -7, columns
    )
    constants = rng.normal(size=len(term))
    master.cuts = [Cut(*each) for each in zip(term, [np.arange(columns)] * len(term), slopes, constants, strict=True)]

    def objective(z):
        return program.cost @ z[:columns] + z[:columns] @ z[:columns] + z[columns:].sum()

    cuts = LinearConstraint(np.hstack([-slopes, np.eye(terms)[term]]), constants)
    best = minimize(
        objective, np.zeros(columns + terms), bounds=[(-1, 1)] * columns + [(None, None)] * terms, constraints=cuts
    )
    for _ in range(2):  # the second leaves out more, as it knows the gain
        x = master.step(zeros, program, 2 * sp.eye_array(columns, format="csr"), 100.0).x
        assert master.value(x) + x @ x == pytest.approx(best.fun, abs=0.02 * (master.value(zeros) - best.fun))
