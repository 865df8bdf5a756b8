"""How problems are stated, and the catalogue of known ones."""

from jaxrel.problems.catalog import get, names
from jaxrel.problems.catalog.vehicle import hybrid_system
from jaxrel.problems.shifting import shifted

__all__ = ["get", "hybrid_system", "names", "shifted"]
