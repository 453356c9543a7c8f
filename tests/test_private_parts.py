"""The private parts of PyPSA and linopy that `pypsa_support` rests on. If one fails, that module needs an update."""

import inspect
import re

import pytest
from grids import ROOT, one_bus

from carbonplan import pypsa_support

PARTS = [
    *pypsa_support.MODEL_STATE,
    "_optimize_window.network_index",
    "_optimize_window.model_index",
    "_optimize_window.iter_periods",
    "model._xCounter",
    "model._cCounter",
    "model.assign_result",
    "model.variables.label_index.vlabels",
    "model.constraints.label_index.clabels",
]


@pytest.fixture(scope="module")
def solved():
    n = one_bus()
    n.optimize()
    return n


@pytest.mark.parametrize("path", PARTS)
def test_the_attribute_is_still_there(solved, path):
    for name in path.split("."):
        assert hasattr(solved, name), f"Network.{path} is gone; update carbonplan/pypsa_support.py"
        solved = getattr(solved, name)


def test_the_calls_take_the_same_arguments(solved):
    for function, arguments in ((type(solved._optimize_window), ["n", "network_index", "model_index"]),):
        assert list(inspect.signature(function).parameters) == arguments, f"{function.__name__} has changed"


def test_no_other_module_reaches_for_them():
    private = "|".join([*pypsa_support.MODEL_STATE, "_optimize_window", "_.Counter", "label_index", "assign_result"])
    for file in ROOT.glob("carbonplan/**/*.py"):
        if file.name != "pypsa_support.py":
            assert not re.search(rf"(?<!self)\.({private})\b|import _[a-z]", file.read_text()), file
