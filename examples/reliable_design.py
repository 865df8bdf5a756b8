"""FORM as a constraint of any optimiser: the lightest short column whose index is at least 3."""

import jaxrel


def margin(P, M, Y, b, h):
    return 1 - 4 * M / (b * h**2 * Y) - (P / (b * h * Y)) ** 2


def beta(design):
    variables = {
        "P": jaxrel.Normal(mean=500, std=100),
        "M": jaxrel.Normal(mean=2000, std=400),
        "Y": jaxrel.LogNormal(mean=5, std=0.5),
        "b": design[0],
        "h": design[1],
    }
    column = jaxrel.LimitState(margin, variables, correlation={("P", "M"): 0.5})
    return jaxrel.form(column, "ihlrf").beta


problem = jaxrel.Problem(
    lambda design: design[0] * design[1],
    lower=[5, 15],
    upper=[15, 25],
    constraints=lambda design: 3 - beta(design),
)
best = jaxrel.optimize(problem, evaluations=1000).best

print(f"b = {best.x[0]:.4f}, h = {best.x[1]:.4f}, area {best.value:.3f}, index {beta(best.x):.6f}")
