"""AC plans, and the AC check of a DC plan."""
