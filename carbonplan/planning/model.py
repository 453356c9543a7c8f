"""`create_model`: the `binary` formulation as a linopy model."""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING, Any

from carbonplan.choices import StorageModel
from carbonplan.formulation.build import formulate
from carbonplan.formulation.labelled import Labelled
from carbonplan.formulation.ranges import initial_box
from carbonplan.formulation.relaxation import Relaxer
from carbonplan.planning.preparation import prepared
from carbonplan.pypsa_support import quiet_pypsa
from carbonplan.routes.options import Options

if TYPE_CHECKING:
    from linopy import Model
    from pypsa import Network

logger = logging.getLogger(__name__)


def create_model(
    n: Network,
    segments: int = 1,
    storage: StorageModel = "water_tank",
    *,
    carbon_price: float = 0.0,
    **model_options: Any,
) -> Model:
    """PyPSA's model of `n` with carbon flow on top: binary directions, and McCormick envelopes for the products.

    This is a relaxation. Its optimum is a lower bound on the cost of any plan, but **its dispatch is not a plan**:
    traced exactly, it may break the limits. `carbonplan.optimize` gives one that does not. `n` is not changed.

    Parameters
    ----------
    segments
        Pieces of each intensity's range. More give a higher bound and a slower model.
    storage, carbon_price, **model_options
        As for `carbonplan.optimize`.

    Examples
    --------
    >>> model = cp.create_model(cp.read("three_bus"))
    >>> model["Carbon-Line-is_forward"].dims
    ('snapshot', 'name')
    """
    options = Options.of(segments=segments, storage=storage, carbon_price=carbon_price, **model_options)
    with quiet_pypsa():
        formulation = formulate(prepared(n, options).dispatch(), storage, carbon_price, traced=True)
        relaxer, box = Relaxer(formulation.problem), initial_box(formulation.problem)
        if unbounded := formulation.without_big_m(box):
            logger.warning(
                "The flow of %s has no finite big-M, so it gets no binary and the bound is weaker", unbounded
            )
        return Labelled(formulation, relaxer, relaxer.build(box, segments)).model
