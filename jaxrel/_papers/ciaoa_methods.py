"""The algorithms of Zhao et al. (2023) at their settings, and L-SHADE at the same budget."""

MONEY = "the money for the local search"
RUNS = 100
_PAPER_BUDGET = {"iterations": 500, "stall": 100}
PAIR = {
    "CIAOA": {"name": "ciaoa", **_PAPER_BUDGET},
    "AOA": {"name": "aoa", "preset": "paper", **_PAPER_BUDGET},
}
LSHADE = {"L-SHADE": {"name": "lshade", "evaluations": 50_100, "population": 100}}
