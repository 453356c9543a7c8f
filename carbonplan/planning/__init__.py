"""The public functions that solve: from a network to a verified result."""
