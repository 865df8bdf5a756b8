"""Strip from a plan or a state what one program does not read.

A compiled program is looked up by the structure and shapes of its arguments. So the less they hold,
the more problems and algorithms share it.
"""

import dataclasses

from jaxrel.kernels.search.contract import Algorithm
from jaxrel.kernels.search.driver import Plan
from jaxrel.kernels.search.loop import LoopState
from jaxrel.kernels.search.stages import SEARCH
from jaxrel.kernels.search.task import Evaluator, Hooks, Task
from jaxrel.kernels.systems.upgrade import Upgrade


def without_algorithm(plan: Plan) -> Plan:
    """The plan for the programs that all algorithms share: the first population and the polish."""
    return dataclasses.replace(plan, algorithm=Algorithm(), step_digest=None)


def with_evaluator(plan: Plan, evaluator: Evaluator) -> Plan:
    """The plan with ``evaluator`` in the place of the problem's functions."""
    task = plan.task._replace(
        objective=evaluator, constraints=None, equalities=None, constraints_first=None
    )
    return dataclasses.replace(plan, task=task)


def with_shared_domain(plan: Plan) -> Plan:
    """The plan with a system's diagram as data. A user's step may read anything, so it keeps all."""
    hooks = plan.task.hooks
    if plan.step_digest or not isinstance(hooks.domain, Upgrade):
        return plan
    hooks = hooks._replace(domain=hooks.domain.with_circuit_as_data())
    return dataclasses.replace(plan, task=plan.task._replace(hooks=hooks))


def stage_plan(plan: Plan, stage: int) -> Plan:
    """The plan that does only this stage. It has the problem's domain only if that may be read."""
    if stage != SEARCH:
        plan = without_algorithm(plan)
    checks_domain = type(plan.algorithm).check_domain is not Algorithm.check_domain
    hooks = Hooks(plan.task.hooks.domain if plan.step_digest or checks_domain else None)
    return dataclasses.replace(plan, task=plan.task._replace(hooks=hooks), stage=stage)


def functions_of(plan: Plan) -> Task:
    """The task for the problem's own program, without what only a search reads."""
    return plan.task._replace(
        penalty=None, valid=None, hooks=Hooks(), admit=None, inequalities=None, checkpoints=None
    )


def without_polish(state: LoopState) -> LoopState:
    """The state for the search's programs, which do not read that of the polish."""
    return state._replace(run=state.run._replace(polish=None))


def with_algorithm_state(state: LoopState, algorithm_state: object) -> LoopState:
    """Replace the algorithm's own state. The programs of the polish take None for it."""
    return state._replace(run=state.run._replace(state=algorithm_state))
