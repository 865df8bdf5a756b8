"""How problems are stated, and the catalogue of known ones."""

import typing as _typing

from jaxrel.kernels.lazy import on_first_use as _on_first_use

if _typing.TYPE_CHECKING:
    from jaxrel.problems.catalog import get, names
    from jaxrel.problems.catalog.vehicle import hybrid_system
    from jaxrel.problems.shifting import shifted
else:
    __getattr__, __dir__ = _on_first_use(
        __name__,
        {"catalog": "get names", "catalog.vehicle": "hybrid_system", "shifting": "shifted"},
    )

__all__ = ["get", "hybrid_system", "names", "shifted"]
