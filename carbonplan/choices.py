"""The values that options take. This imports nothing heavy, so that the command line's help need not."""

from typing import Literal

Method = Literal["auto", "binary", "exact", "global"]
SolverName = Literal["highs", "gurobi", "scip"]
PowerFlow = Literal["dc", "ac"]
StorageModel = Literal["water_tank", "load_generator"]
GridModel = Literal["planned", "market"]
