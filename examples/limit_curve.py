"""The most that a can holds, against the sheet metal that it may use. It writes limit_curve.png."""

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxrel


def can(sheet):
    return jaxrel.Problem(
        lambda x: jnp.pi * x[0] ** 2 * x[1],
        lower=[1, 1],
        upper=[5, 30],  # a hand cannot grip a wider can
        constraints=lambda x: 2 * jnp.pi * x[0] * (x[0] + x[1]) - sheet,
        maximize=True,
        variable_names=["radius", "height"],
    )


sheets = np.linspace(50, 1200, 200)
cases = jaxrel.sweep(can, {"sheet": sheets}, runs=2, evaluations=2000)
print(cases.to_frame().tail(4).to_string())

figure = Figure(layout="constrained")
axes = figure.subplots()
axes.plot(sheets, np.where(cases.best.feasible, cases.best.value, np.nan))
axes.set(xlabel="sheet metal allowed, cm²", ylabel="largest volume, cm³")
figure.savefig("limit_curve.png")
