import pytest

from carbonplan.decomposition import benders
from carbonplan.formulation.build import formulate
from carbonplan.formulation.dispatch import Dispatch
from carbonplan.parallel import SERIAL
from carbonplan.solvers.highs import HighsSession


@pytest.fixture
def in_windows(monkeypatch):
    """Cuts a network of twelve steps into three windows."""

    def result(n):
        built = formulate(Dispatch(n), "water_tank", 0.0)
        monkeypatch.setattr(benders, "WINDOW_SIZE", 4**2 * built.problem.program.columns / 12)
        method = benders.Benders(built.problem, built.dispatch.levels(), HighsSession, SERIAL, lambda *_: None)
        assert len(method.layout) == 3
        return method

    return result
