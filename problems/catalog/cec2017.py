"""CEC2017 F1-F30 (Awad et al. 2016), in the numbering of the organisers' code."""

from jaxrel.problems.catalog.cec import Formula, Suite, composition, hybrid

_SIMPLE = "cigar powers zakharov rosenbrock rastrigin schaffer7* lunacek rastrigin levy schwefel"
_HYBRIDS = {
    11: hybrid(zakharov=2, rosenbrock=4, rastrigin=4),
    12: hybrid(elliptic=3, schwefel=3, cigar=4),
    13: hybrid(cigar=3, rosenbrock=3, lunacek=4),
    14: hybrid(elliptic=2, ackley=2, schaffer7=2, rastrigin=4),
    15: hybrid(cigar=2, hgbat=2, rastrigin=3, rosenbrock=3),
    16: hybrid(schaffer6=2, hgbat=2, rosenbrock=3, schwefel=3),
    17: hybrid(katsuura=1, ackley=2, grierosen=2, schwefel=2, rastrigin=3),
    18: hybrid(elliptic=2, ackley=2, rastrigin=2, hgbat=2, discus=2),
    19: hybrid(cigar=2, rastrigin=2, grierosen=2, weierstrass=2, schaffer6=2),
    20: hybrid(hgbat=1, katsuura=1, ackley=2, rastrigin=2, schwefel=2, schaffer7=2),
}
FORMULAS: dict[int, Formula] = {
    **dict(enumerate(_SIMPLE.split(), 1)),
    **_HYBRIDS,
    21: composition("rosenbrock elliptic rastrigin", (1, 1e-6, 1)),
    22: composition("rastrigin griewank schwefel", (1, 10, 1)),
    23: composition("rosenbrock ackley schwefel rastrigin", (1, 10, 1, 1)),
    24: composition("ackley elliptic griewank rastrigin", (10, 1e-6, 10, 1)),
    25: composition("rastrigin happycat ackley discus rosenbrock", (10, 1, 10, 1e-6, 1)),
    26: composition(
        "schaffer6 schwefel griewank rosenbrock rastrigin",
        (5e-4, 1, 10, 1, 10),
        (10, 20, 20, 30, 40),
    ),
    27: composition(
        "hgbat rastrigin schwefel cigar elliptic schaffer6", (10, 10, 2.5, 1e-26, 1e-6, 5e-4)
    ),
    28: composition(
        "ackley griewank discus rosenbrock happycat schaffer6", (10, 10, 1e-6, 1, 1, 5e-4)
    ),
    29: composition([_HYBRIDS[k] for k in (15, 16, 17)], widths=(10, 30, 50)),
    30: composition([_HYBRIDS[k] for k in (15, 18, 19)], widths=(10, 30, 50)),
}
_NOTES = {
    2: "The organisers withdrew this function, and later reports renumber the rest.",
    6: "It is Schaffer's F7, neither rotated nor scaled.",
    8: "The rounding that the report describes has no effect in the code.",
    9: "Its minimiser is not the shift vector.",
}

BUILDERS = Suite(2017, "Awad et al. 2016", (10, 30, 50, 100), 30, FORMULAS, notes=_NOTES).builders()
