"""CEC2014 F1-F30 (Liang, Qu and Suganthan 2013)."""

from jaxrel.problems.catalog.cec import Formula, Suite, composition, hybrid

_SIMPLE = """elliptic cigar discus rosenbrock ackley weierstrass griewank rastrigin* rastrigin schwefel*
schwefel katsuura happycat hgbat grierosen schaffer6"""
_HYBRIDS = {
    17: hybrid(schwefel=3, rastrigin=3, elliptic=4),
    18: hybrid(cigar=3, hgbat=3, rastrigin=4),
    19: hybrid(griewank=2, weierstrass=2, rosenbrock=3, schaffer6=3),
    20: hybrid(hgbat=2, discus=2, grierosen=3, rastrigin=3),
    21: hybrid(schaffer6=1, hgbat=2, rosenbrock=2, schwefel=2, elliptic=3),
    22: hybrid(katsuura=1, happycat=2, grierosen=2, schwefel=2, ackley=3),
}
FORMULAS: dict[int, Formula] = {
    **dict(enumerate(_SIMPLE.split(), 1)),
    **_HYBRIDS,
    23: composition("rosenbrock elliptic cigar discus elliptic*", (1, 1e-6, 1e-26, 1e-6, 1e-6)),
    24: composition("schwefel* rastrigin hgbat", widths=[20] * 3),
    25: composition("schwefel rastrigin elliptic", (0.25, 1, 1e-7), (10, 30, 50)),
    26: composition(
        "schwefel happycat elliptic weierstrass griewank", (0.25, 1, 1e-7, 2.5, 10), [10] * 5
    ),
    27: composition(
        "hgbat rastrigin schwefel weierstrass elliptic",
        (10, 10, 2.5, 25, 1e-6),
        (10, 10, 10, 20, 20),
    ),
    28: composition("grierosen happycat schwefel schaffer6 elliptic", (2.5, 10, 2.5, 5e-4, 1e-6)),
    29: composition([_HYBRIDS[k] for k in (17, 18, 19)], widths=(10, 30, 50)),
    30: composition([_HYBRIDS[k] for k in (20, 21, 22)], widths=(10, 30, 50)),
}
_NOTES = dict.fromkeys(
    range(23, 31),
    "The origin is a local optimum with an error of 200, which traps a method that is drawn there.",
)

BUILDERS = Suite(
    2014, "Liang, Qu and Suganthan 2013", (10, 20, 30, 50, 100), 30, FORMULAS, notes=_NOTES
).builders()
