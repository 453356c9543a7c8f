"""The optimisation problem: PyPSA's model, the carbon equations and their relaxation."""
