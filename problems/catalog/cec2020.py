"""CEC2020 F1-F10 (Yue et al. 2019), which are taken from CEC2014 and CEC2017."""

from jaxrel.problems.catalog import cec2014, cec2017
from jaxrel.problems.catalog.cec import Formula, Suite

_FORMULAS: list[Formula] = [
    *("cigar", "schwefel", "lunacek", "grierosen"),
    *(cec2014.FORMULAS[17], cec2017.FORMULAS[16], cec2014.FORMULAS[21]),
    *(cec2017.FORMULAS[number] for number in (22, 24, 25)),
]

BUILDERS = Suite(
    2020,
    "Yue et al. 2019",
    (5, 10, 15, 20),
    10,
    dict(enumerate(_FORMULAS, 1)),
    biases=(100, 1100, 700, 1900, 1700, 1600, 2100, 2200, 2400, 2500),
    files=(1, 2, 3, 7, 4, 16, 6, 22, 24, 25),
    notes={
        4: "An earlier release of the code, which some packages keep, had its optimum at the origin."
    },
).builders()
