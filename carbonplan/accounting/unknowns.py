"""Which traced figures depend on a source whose factor is not known. They are NaN.

Tracing counts such a source as 0. It is done once more with a large factor, and what changes is unknown.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from carbonplan.accounting.tracing import Traced, trace_graph
from carbonplan.arrays import Array
from carbonplan.errors import InputError, listing
from carbonplan.graph.sources import TRIAL_FACTOR, with_trial_factors


class Unknowns:
    """The `sources` of unknown origin in a traced graph, in words, and its `trial` with them dirty if there are any."""

    def __init__(self, traced: Traced) -> None:
        graph, named = with_trial_factors(traced.graph)
        self.traced, self.sources, self.trial = traced, [*named, *graph.unexplained], None
        if self.sources:
            added = np.zeros(graph.size)
            for nodes in graph.unexplained.values():
                added[nodes] = TRIAL_FACTOR * traced.inflow[nodes]
            self.trial = trace_graph(graph, added)

    def masked(self, figure: Callable[[Traced], Array]) -> Array:
        """A `figure` of the traced graph, with NaN where it is unknown."""
        own = figure(self.traced)
        return own if self.trial is None else np.where(_same(own, figure(self.trial)), own, np.nan)

    def masked_table(self, table: Callable[[Traced], pd.DataFrame], keys: list[str] | None = None) -> pd.DataFrame:
        """The same for a table whose rows are known by the columns `keys`, or by its index. It has the trial's rows."""
        own = table(self.traced)
        if self.trial is None:
            return own
        trial = table(self.trial)
        if keys is not None:
            own = trial[keys].merge(own, how="left", on=keys)
        for column in trial.select_dtypes(float).columns.drop("allowed", errors="ignore"):
            trial[column] = own[column].where(_same(own[column].to_numpy(float), trial[column].to_numpy()))
        return trial

    def in_words(self) -> str:
        """What is unknown, and what would mend it."""
        return (
            f"No emission factor is known for {listing(self.sources, quoted=False)}, so neither are the tonnes and "
            "intensities that depend on it. Factors are given by co2_factor, co2_intensity_initial or --factors."
        )

    def refuse(self) -> None:
        """Raise an error if anything is unknown."""
        if self.sources:
            raise InputError(self.in_words())


def _same(first: Array, second: Array) -> Array:
    return np.isclose(first, second, rtol=1e-6, atol=1e-4)
