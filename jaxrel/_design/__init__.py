"""Design to a target reliability: `rbdo` and `inverse_form`.

The searches run on the host, and only the user's functions are compiled. So a new model answers at
once, and a black box takes the same path as a formula.

    rbdo.py           checks the arguments, and solves each target or load case in turn
    inverse.py        does the same for one number, by finding a root
    margins.py        gives G(d, u) of each mode with its gradients, exactly or by differences
    ordinary.py       does that for the cost and the ordinary constraints
    target_points.py  follows each mode's target point or design point as the design moves
    continuous.py     minimises the cost with SciPy's SLSQP, and tests the optimum
    discrete.py       chooses the whole numbers around that
    verifying.py      checks a design by the global FORM and by sampling, and corrects it
"""
