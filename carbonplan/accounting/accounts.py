"""`Accounts`: a traced network as arrays, for the layers below. `CarbonFlow` labels them for users."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from carbonplan.accounting import ledger
from carbonplan.accounting.compliance import Compliance, check_limits
from carbonplan.accounting.tracing import Traced, trace_graph
from carbonplan.accounting.unknowns import Unknowns
from carbonplan.arrays import Array
from carbonplan.graph.clean import unclean_graph
from carbonplan.graph.limits import read_limits
from carbonplan.graph.rules import CAP, CARBON
from carbonplan.graph.tables import Tables


class Accounts:
    """Arrays are over the solved steps, which `tables` sees. `whole` sees the unsolved ones too."""

    def __init__(self, traced: Traced, whole: Tables | None = None) -> None:
        self.traced = traced
        self.tables = traced.graph.tables
        self.whole = whole or self.tables
        self.limits = read_limits(self.tables)
        self.unknowns = Unknowns(traced)

    @cached_property
    def intensity(self) -> Array:
        """t/MWh over (step, bus); NaN where no power arrives, or where it is unknown."""
        return self.traced.graph.by_bus(self.unknowns.masked(Traced.visible))

    @cached_property
    def rates(self) -> pd.DataFrame:
        """t/h in each account at each step."""
        return self.unknowns.masked_table(ledger.rates_by_account)

    @cached_property
    def unclean(self) -> Traced:
        """The share of energy that is not clean, traced through the same graph."""
        return trace_graph(unclean_graph(self.traced.graph))

    @cached_property
    def compliance(self) -> Compliance:
        """How the network stands against its limits, with any unknown factor at 0."""
        return check_limits(self.tables, self.limits, lambda kind: self.traced if kind == CARBON else self.unclean)

    @cached_property
    def bus_caps(self) -> Array:
        """The caps on buses in single snapshots, over (step, bus); infinite where there is none."""
        for limit in (limit for limit in self.limits if (limit.rule, limit.component) == (CAP, "Bus")):
            return np.where(limit.by_snapshot, limit.allowed, np.inf)
        return np.full(self.intensity.shape, np.inf)

    def breaches(self) -> pd.DataFrame:
        """A row for each limit that is broken, and one with NaN for each that an unknown factor could break."""

        def under(traced: Traced) -> pd.DataFrame:
            return (self if traced is self.traced else Accounts(traced)).compliance.breaches.copy()

        return self.unknowns.masked_table(under, ["limit", "component", "name", "snapshot"])

    def labelled(self, table: Array, dimension: str, names: pd.Index) -> xr.DataArray:
        """An array over (step, asset) with the labels of all snapshots, solved or not."""
        return self.whole.labelled(self.widened(table), dimension, names)

    def widened(self, table: Array) -> Array:
        """An array over the solved steps as one over all, with NaN at the others."""
        return table if self.whole is self.tables else self.tables.widened(table)

    def narrowed(self, series: Any) -> Array:
        """A series over all steps as an array over (solved step, column)."""
        table = np.asarray(series).reshape(self.whole.steps, -1)
        return table if self.whole is self.tables else table[self.tables.positions]
