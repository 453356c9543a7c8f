"""Long horizons: what the steps share is decided by a master or in one LP, and the rest window by window."""
