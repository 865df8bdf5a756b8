"""The population and budget that each source paper gives to all the methods that it compares."""

from jaxrel.kernels.search.contract import Algorithm, Budget


class HybridPaperSettings(Algorithm):
    """The population of 100 and the 300 iterations of Kundu, Deepmala and Jain (2022)."""

    min_population = 2

    def default_population(self, dim: int) -> int:
        return 100

    def default_budget(self, dim: int) -> Budget:
        return Budget(iterations=300)


class CoatiPaperSettings(Algorithm):
    """The population of 30 and the 1,000 iterations of Ling et al. (2025)."""

    min_population = 2

    def default_budget(self, dim: int) -> Budget:
        return Budget(iterations=1000)
