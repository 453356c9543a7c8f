"""Tracing carbon through solved flows: intensities, the ledger and the source mix."""
