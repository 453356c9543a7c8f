"""The order of the stages: one route for each kind of problem, and the four methods on top."""
