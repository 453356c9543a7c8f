"""What a run returns, and writing a plan into a network."""
