"""The hybrid of the salp swarm algorithm and teaching-learning-based optimisation."""

import jax.numpy as jnp
from jax import Array

from jaxrel.kernels import random
from jaxrel.kernels.algorithms.settings import HYBRID_PAPER
from jaxrel.kernels.algorithms.ssa import leader_move
from jaxrel.kernels.algorithms.tlbo import learner_move, teacher_move
from jaxrel.kernels.search.contract import Algorithm, option, parameter
from jaxrel.kernels.search.members import Members
from jaxrel.kernels.search.search import Search


class HSSATLBO(Algorithm):
    """The salp swarm and TLBO hybrid (Kundu, Deepmala and Jain 2022).

    1. Each individual is a salp with probability PSP = PSP_max·(PSP_min/PSP_max)^τ, and otherwise
       a student.
    2. Salps in the first half make `SSA`'s leader move, the other salps go to (x_i + x_{i-1})/2,
       and students make `TLBO`'s teacher move.
    3. Students make the learner move, with partners from the whole population.

    Every move is greedy. A step costs N evaluations plus one per student, 1.45N on average.

    Departures: no code was published. We chose this reading from about 100 for its fit to the
    paper's tables, so its agreement with them is no independent evidence. The iteration counter
    missing from Eq. 21 is restored. Followers and learners read stored positions. Integers are
    stored rounded, although the paper says they stay real. That matters: its rivals gain as much
    from ``round_integers=True``. Its mean on the series system is 0.9306 against the printed
    0.9314, which lies within the wide range that 30 runs give.
    Bias: toward the origin, like TLBO. It still works on a shifted problem, less precisely.

    Attributes:
        psp_max: The share of salps at the start.
        psp_min: The share of salps at the end.
    """

    name = "hssatlbo"
    default_settings = HYBRID_PAPER
    min_population = 2

    psp_max: float = parameter(0.9, 1e-9, 1)
    psp_min: float = parameter(0.3, 1e-9, 1)
    round_integers: bool = option(True)

    def cost(self, population: int) -> float:
        return (2 - self.psp_min) * population

    def step(self, key: Array, state: Members, search: Search) -> tuple[Members, Search]:
        role_key, leader_key, teacher_key, learner_key = random.split(key, 4)
        x, half = state.x, len(state.x) // 2
        psp = self.psp_max * (self.psp_min / self.psp_max) ** search.progress
        student = random.uniform(role_key, len(x), x.dtype) >= psp

        followers = (x[half:] + x[half - 1 : -1]) / 2
        salps = jnp.concatenate([leader_move(leader_key, half, search), followers])
        taught = teacher_move(teacher_key, x, search.best.x)
        trial, search = search.evaluate(jnp.where(student[:, None], taught, salps))
        state = state.greedy(trial)

        trial, search = search.evaluate(learner_move(learner_key, state), where=student)
        return state.greedy(trial), search
