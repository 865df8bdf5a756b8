"""The default: a global search, then a polish."""

from jaxrel.kernels.algorithms.lshade import LSHADE
from jaxrel.kernels.search.contract import Budget, option


class Auto(LSHADE):
    """The default, for a user who wants the answer: L-SHADE, then a polish of its best point.

    The polish suits the problem: gradient steps that respect the constraints, moves between
    neighbouring integer choices, or both. Where neither applies, as on a continuous black box,
    L-SHADE gets the whole budget. The default budget is 10,000·dim evaluations, at most 100,000.

    Departures: integers are stored unrounded, and a small budget gets a smaller population. What
    this does may improve between releases, so name an algorithm to compare methods.
    Bias: none toward the origin or the diagonal.
    """

    name = "auto"

    round_integers: bool = option(False)
    polish: bool = option(True)

    def default_budget(self, dim: int) -> Budget:
        return Budget(evaluations=min(10_000 * dim, 100_000))

    def population_within(self, dim: int, evaluations: int) -> int:
        return min(self.default_population(dim), max(evaluations // 100, 8), evaluations)
