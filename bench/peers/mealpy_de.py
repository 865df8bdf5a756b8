"""One run of mealpy's DE on the series problem. Runs in mealpy's own environment."""

import json
import time

import series
from mealpy import DE, FloatVar

calls = 0


def objective(x):
    global calls
    calls += 1
    return series.penalised(x)


bounds = FloatVar(lb=series.LOWER, ub=series.UPPER)
model = DE.OriginalDE(epoch=300, pop_size=100, wf=0.5, cr=0.9, strategy=0)
began = time.perf_counter()
best = model.solve({"obj_func": objective, "bounds": bounds, "log_to": None}, seed=0)
seconds = time.perf_counter() - began
print(json.dumps([seconds, calls, f"{-best.target.fitness:.6f} in its one run"]))
