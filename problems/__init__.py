"""How problems are stated, and the catalogue of known ones."""

from jaxrel.problems.catalog import get, names

__all__ = ["get", "names"]
