"""Solve one redundancy problem twice with RePyability, and print both times."""

import json
import math
import sys
import time
from pathlib import Path

from repyability import NonRepairableRBD
from surpyval import FixedEventProbability

name = sys.argv[1]
data = json.loads((Path(__file__).parents[2] / "problems/catalog/rrap.json").read_text())[name]
units = range(len(data["alpha"]))
edges = list(zip(["s", *units], [*units, "t"], strict=True))
if name == "bridge":
    edges = [("s", 0), ("s", 2), (0, 1), (2, 3), (0, 4), (2, 4), (4, 1), (4, 3), (1, "t"), (3, "t")]


def use_of(unit):
    volume, alpha, weight = (data[key][unit] for key in ("volume", "alpha", "weight"))

    def use(r, n):
        wiring = math.exp(n / 4)
        cost = alpha * (-1000 / math.log(r)) ** 1.5 * (n + wiring)
        return {"volume": volume * n * n, "cost": cost, "weight": weight * n * wiring}

    return use


def solve():
    began = time.perf_counter()
    diagram = NonRepairableRBD(edges, {u: FixedEventProbability.from_params(0.1) for u in units})
    best = diagram.allocate_reliability_redundancy(
        {unit: use_of(unit) for unit in units},
        budget=dict(zip(("volume", "cost", "weight"), data["limits"], strict=True)),
        bounds=(0.5, 0.999999),
        max_units=data["most_copies"],
    )
    return time.perf_counter() - began, float(best.reliability)


print(json.dumps([solve(), solve()]))
