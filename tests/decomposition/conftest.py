import pytest

from carbonplan.decomposition.benders import BendersLp
from carbonplan.formulation.build import formulate
from carbonplan.formulation.dispatch import Dispatch
from carbonplan.search.points import Evaluator
from carbonplan.search.strategy import Context, Strategy
from carbonplan.solvers.highs import HighsSession


@pytest.fixture
def in_windows():
    """Benders' method on a network of twelve steps, in three windows."""

    def benders(n, backend=HighsSession):
        built = formulate(Dispatch(n), "water_tank", 0.0)
        strategy = Strategy(subproblem_size=4**2 * built.problem.program.columns / 12)
        lp = BendersLp(Evaluator(built.problem), Context(backend, strategy=strategy), built.dispatch.levels())
        assert len(lp.layout) == 3
        return lp

    return benders
