"""Many runs on one network: comparisons, sweeps and site rankings."""
