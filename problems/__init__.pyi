# The public names. Editors and mypy read this file, and each name is imported on its first use.

from .catalog import add_suite as add_suite
from .catalog import get as get
from .catalog import names as names
from .catalog.vehicle import hybrid_system as hybrid_system
from .shifting import shifted as shifted
