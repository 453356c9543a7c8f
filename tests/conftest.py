import gc
import logging

import pypsa
import pytest
from grids import guard_records

import carbonplan as cp
from carbonplan.pypsa_support import private_copy

pypsa.options.general.allow_network_requests = False
pypsa.options.api.legacy_string_dtype = True
pypsa.options.params.optimize.include_objective_constant = False
pypsa.options.params.optimize.log_to_console = False
for chatty in ("pypsa", "linopy"):
    logging.getLogger(chatty).setLevel(logging.ERROR)


def pytest_collection_finish():
    gc.freeze()  # PyPSA's imports make millions of objects that live to the end; collecting them is wasted


@pytest.fixture(autouse=True)
def false_bounds():
    """Fail any test in which the guard meets a bound above a verified cost, here or in a worker."""
    with guard_records() as records:
        yield records
    assert not [record.getMessage() for record in records]


@pytest.fixture(scope="session")
def three_bus_as_read():
    return cp.read("three_bus")


@pytest.fixture
def three_bus(three_bus_as_read):
    return private_copy(three_bus_as_read)


@pytest.fixture(scope="session")
def solved_ieee39():
    """The paper's study, solved once. Tests must not change it."""
    n = cp.read("ieee39")
    return n, cp.optimize(n, bound_time=0)
