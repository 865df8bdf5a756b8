"""The parts that every optimiser shares: ranking, the contract and the one driver."""
