"""Optimisation. A problem goes one way: it is traced, planned, run and gathered."""
