"""Long horizons: what all steps share is decided in one LP, and the rest window by window."""
