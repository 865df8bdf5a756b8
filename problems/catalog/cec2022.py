"""CEC2022 F1-F12 (Kumar et al. 2021)."""

from jaxrel.problems.catalog.cec import Formula, Suite, composition, hybrid

_FORMULAS: list[Formula] = [
    *("zakharov", "rosenbrock", "schaffer7*", "rastrigin", "centred_levy"),
    hybrid(cigar=4, hgbat=4, rastrigin=2),
    hybrid(hgbat=1, katsuura=2, ackley=2, rastrigin=2, schwefel=1, schaffer7=2),
    hybrid(katsuura=3, happycat=2, grierosen=2, schwefel=1, ackley=2),
    composition(
        "rosenbrock elliptic cigar discus elliptic*",
        (1, 1e-6, 1e-26, 1e-6, 1e-6),
        biases=(0, 200, 300, 100, 400),
    ),
    composition("schwefel* rastrigin hgbat", widths=(20, 10, 10), biases=(0, 200, 100)),
    composition(
        "schaffer6 schwefel griewank rosenbrock rastrigin",
        (5e-4, 1, 10, 1, 10),
        (20, 20, 30, 30, 20),
        (0, 200, 300, 400, 200),
    ),
    composition(
        "hgbat rastrigin schwefel cigar elliptic schaffer6",
        (10, 10, 2.5, 1e-26, 1e-6, 5e-4),
        biases=(0, 300, 500, 100, 400, 200),
    ),
]
_NOTES = {
    3: "It is Schaffer's F7, neither rotated nor scaled.",
    4: "The rounding that the report describes has no effect in the code.",
}

BUILDERS = Suite(
    2022,
    "Kumar et al. 2021",
    (10, 20),
    10,
    dict(enumerate(_FORMULAS, 1)),
    biases=(300, 400, 600, 800, 900, 1800, 2000, 2200, 2300, 2400, 2600, 2700),
    notes=_NOTES,
).builders()
