"""PyPSA components as a mixing graph. The only layer that knows what a Link is."""
