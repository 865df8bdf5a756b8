"""Limit states, and their variables."""
