"""The population and budget that each source paper gives to all the methods that it compares."""

from jaxrel.kernels.search.contract import Budget, Settings

HYBRID_PAPER = Settings(100, Budget(iterations=300))  # Kundu, Deepmala and Jain (2022)
COATI_PAPER = Settings(30, Budget(iterations=1000))  # Ling et al. (2025)
