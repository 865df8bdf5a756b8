"""Bad input is refused before any work, by name."""

import math

import numpy as np
import pytest
from bowl import bowl

import jaxrel
from jaxrel.kernels.compiler.machine import on_cpu


def total(x):
    return x.sum()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"lower": [0, 2]}, r"lower\[1\] = 2.0 is above upper\[1\]"),
        ({"upper": [1, np.inf]}, r"upper\[1\] is inf"),
        ({"lower": [np.nan, 0]}, r"lower\[0\] is nan"),
        ({"upper": [1, 1, 1]}, "equally long"),
        ({"lower": [], "upper": []}, "empty"),
        ({"lower": ["a", "b"]}, "lower must be an array of real numbers"),
        ({"integer": [0, 1]}, "True or False"),
        ({"lower": [0.2, 0], "upper": [0.8, 1], "integer": [True, False]}, "none between"),
        ({"maximize": "false"}, "maximize"),
        ({"constraints": [total, 3]}, "constraints must be"),
        ({"objective": lambda x: x}, r"objective must return one number.*\(2,\)"),
        ({"objective": lambda x: None}, "objective must return numbers"),
        ({"objective": lambda x: 1j * x[0]}, "complex"),
        ({"constraints": lambda x: x[0] <= 1}, "write a <= b as a - b"),
        ({"constraints": lambda x: x[:, None] * x}, r"constraints.*\(2, 2\)"),
        ({"constraints": total, "constraint_names": ["a", "b"]}, "2 names for 1"),
        ({"objective": lambda x: math.sin(x[0])}, "jaxrel.black_box"),
        ({"objective": lambda x: np.linalg.norm(x)}, "jaxrel.black_box"),
        ({"constraints": lambda x: x[0] if x[1] > 0 else 1}, "constraints.*jaxrel.black_box"),
        ({"objective": lambda x: x[0] + x[2]}, "index 2.*2"),
    ],
)
def test_problems(changes, words):
    arguments = {"objective": total, "lower": [0, 0], "upper": [1, 1]} | changes
    with pytest.raises(jaxrel.InputError, match=words):
        jaxrel.optimize(jaxrel.Problem(**arguments), "de")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"runs": 0}, "runs must be a whole number of at least 1"),
        ({"runs": 2.5}, "runs"),
        ({"runs": 10**12}, "GB"),
        ({"population": 3}, "population of DE.*at least 4"),
        ({"iterations": -1}, "iterations"),
        ({"evaluations": 5}, "too few for the first population"),
        ({"dtype": "float16"}, "dtype"),
        ({"penalty": 0}, "penalty must be above 0"),
        ({"target": np.nan}, "target"),
        ({"start": [0, 0]}, "start must be a point of 3"),
        ({"start": [9, 0, 1]}, r"x\[0\] = 9.0, which is outside"),
        ({"start": [0, 0, 1.5]}, "whole number"),
        ({"algorithm": "hsatlbo"}, "Did you mean 'hssatlbo'"),
        ({"problem": "rrap/serie"}, "Did you mean 'rrap/series'"),
        ({"problem": "bridge"}, "Did you mean 'rrap/bridge'"),
        (
            {"algorithm": jaxrel.algorithms.LSHADE(memory=10**12)},
            "the state of LSHADE would need" if on_cpu() else "a single run or case does not fit",
        ),
        ({"problem": total}, "jaxrel.Problem"),
        ({"problem": bowl(lower=(1, 0, 1), upper=(1 + 1e-7, 1, 2)), "dtype": "float32"}, "resolve"),
    ],
)
def test_arguments(changes, words):
    with pytest.raises(jaxrel.InputError, match=words):
        jaxrel.optimize(**{"problem": bowl(), "algorithm": "de"} | changes)


def test_parameters():
    with pytest.raises(jaxrel.InputError, match="crossover must be at least 0 and at most 1"):
        jaxrel.algorithms.DE(crossover=1.5)
    with pytest.raises(jaxrel.InputError, match="Did you mean 'scale'"):
        jaxrel.algorithms.get("de", scal=0.5)
    with pytest.raises(jaxrel.InputError, match="always has 10 variables"):
        jaxrel.problems.get("rrap/series", dim=30)
