"""Pictures of results. Each function returns a matplotlib ``Figure``, and draws on ``ax`` if given.

No window is opened: use ``figure.savefig(path)``, or show the figure in a notebook.
"""

from jaxrel.plots._fronts import attainment, fronts
from jaxrel.plots._rankings import critical_difference, multiple_comparisons, ranks
from jaxrel.plots._reliability import cost_curve, sampling_convergence
from jaxrel.plots._sheet import sheet
from jaxrel.plots._structural import form_convergence, form_importance, limit_state
from jaxrel.plots._studies import (
    boxes,
    convergence,
    diversity,
    exploration,
    recorded,
    sensitivity,
    targets,
)
from jaxrel.plots._systems import budget_curve, importance, reliability_curve, unavailability_curve

__all__ = [
    "attainment",
    "boxes",
    "budget_curve",
    "convergence",
    "cost_curve",
    "critical_difference",
    "diversity",
    "exploration",
    "form_convergence",
    "form_importance",
    "fronts",
    "importance",
    "limit_state",
    "multiple_comparisons",
    "ranks",
    "recorded",
    "reliability_curve",
    "sampling_convergence",
    "sensitivity",
    "sheet",
    "targets",
    "unavailability_curve",
]
