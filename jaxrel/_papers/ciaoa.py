"""Zhao, Liang, Tian, Zhang and Cao (2023): CIAOA on hybrid systems under three forms of cost."""

from jaxrel._papers import ciaoa_vehicle, claims, verdicts
from jaxrel._papers.ciaoa_systems import SITUATIONS, RandomSystems
from jaxrel._papers.exhibits import DIAGRAM, Exhibit
from jaxrel._papers.reproduction import Reproduction, Sections, frames_of, lazy_picture, plain_table
from jaxrel.kernels import background

TITLE = "CIAOA: Zhao, Liang, Tian, Zhang and Cao (2023)"
SETTINGS = (
    "Population 100, at most 500 iterations, a stop after 100 without a gain, 100 runs. The paper does "
    "not say how much money its local search has, and we give it what a point leaves of the budget. We "
    "rank feasible points first, which its penalty of 1e8 does too unless a point overspends by very little."
)
EXHIBITS = (
    Exhibit("Table 1", "Gains on random systems", "table 1, averages"),
    Exhibit(
        "Tables 2-4",
        "The vehicle's data",
        remark="It is input, which the catalogue's vehicle problems hold.",
    ),
    Exhibit("Table 5", "The vehicle's best improvements", "table 5, vehicle"),
    Exhibit("Table 6", "Improvement rates", "table 6"),
    Exhibit("Table 7", "Cost importances", "table 7"),
    Exhibit("Table 8", "The two rankings", "table 8, agreement"),
    Exhibit("Figs. 1-2", "Flowcharts", remark=DIAGRAM),
    Exhibit("Fig. 3", "Reliability under power cost", "power reliability"),
    Exhibit("Fig. 4", "Convergence under power cost", "power convergence"),
    Exhibit("Fig. 5", "Reliability under trigonometric cost", "trigonometric reliability"),
    Exhibit("Fig. 6", "Convergence under trigonometric cost", "trigonometric convergence"),
    Exhibit("Fig. 7", "Reliability under exponential cost", "exponential reliability"),
    Exhibit("Fig. 8", "Convergence under exponential cost", "exponential convergence"),
    Exhibit("Figs. 9-10", "The vehicle and its block diagram", remark=DIAGRAM),
)


def reproduce(reproduction: Reproduction) -> Sections:
    printed = verdicts.load_printed("ciaoa")
    # A power cost often buys a perfect system, which would leave a quick run nothing to compare.
    forms = ["trigonometric"] if reproduction.quick else [*SITUATIONS]
    # Stating the random systems takes one core for a while, and the vehicle uses the others.
    vehicle = background.submit(ciaoa_vehicle.reproduce, reproduction, forms, printed)
    systems = RandomSystems(reproduction, forms)
    means = systems.with_lshade
    title = "The mean reliability on the first structure of each size"
    note = "L-SHADE has the 50,100 evaluations of 500 iterations, and at most 16 runs."
    sections: Sections = {
        "Random hybrid systems": systems.items(printed["1"]),
        "The vehicle": vehicle.result(),
        "Which method to use": [plain_table("situations", title, note, means, list(means))],
    }
    frames = frames_of(sections)
    opening = claims.claims_table(*systems.claims(printed["1"]), *ciaoa_vehicle.claims(frames))
    picture = lazy_picture("shortfall", ciaoa_vehicle.plot_shortfalls, frames["vehicle"])
    return {claims.HEADING: [opening, picture], **sections}
