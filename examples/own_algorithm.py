"""An algorithm of your own, run beside two built-in ones."""

import jaxrel
from jaxrel import random
from jaxrel.algorithms import Algorithm, parameter


class Drift(Algorithm):
    """Each point moves toward the best one, with Gaussian noise that fades."""

    name = "drift"

    pull: float = parameter(0.5, 0, 1)
    noise: float = parameter(0.1, 0)

    def step(self, key, members, search):
        x = members.x
        spread = self.noise * (1 - search.progress) ** 4 * search.width
        moved = x + self.pull * (search.best.x - x) + spread * random.normal(key, x.shape, x.dtype)
        trial, search = search.evaluate(moved)
        return members.greedy(trial), search


sphere = jaxrel.problems.get("classic/f1", dim=10, shift=1)
medians = {}
for algorithm in (Drift(pull=0.7), "de", "woa"):
    runs = jaxrel.optimize(sphere, algorithm, runs=30, population=30, evaluations=6000)
    medians[runs.algorithm.name] = runs.summary()["median"]
print(medians)
