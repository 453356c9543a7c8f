"""The search for cheap plans that meet the limits."""
