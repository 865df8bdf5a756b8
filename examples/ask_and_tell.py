"""Find a recipe by experiments that you make yourself, with the search saved between rounds."""

import math
import pickle
from pathlib import Path

import jaxrel


def experiment(temperature, stirs):
    """Stands in for a laboratory. Returns the yield and the cost, or NaN if the batch burns."""
    if temperature > 190:
        return math.nan, math.nan
    return 90 - (temperature - 160) ** 2 / 50 - (stirs - 7) ** 2, temperature / 10 + 2 * stirs


search = jaxrel.AskTell(
    [100, 1], [200, 10], integer=[False, True], maximize=True, evaluations=400, seed=0
)
saved = Path("search.pickle")
while not search.done:
    points = search.ask()
    saved.write_bytes(pickle.dumps(search))
    yields, costs = zip(*(experiment(*point) for point in points), strict=True)
    search = pickle.loads(saved.read_bytes())  # perhaps days later
    search.tell(yields, [cost - 27 for cost in costs])  # the cost may be at most 27
print(search.best.x.round(1), round(search.best.value, 2), search.best.status)
