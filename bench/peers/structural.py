"""A catalogue limit state as OpenTURNS and Pystra want it, each with its quickest form of g."""

import re

import numpy as np
import openturns as ot
import pystra

import jaxrel

ot.Log.Show(ot.Log.NONE)

_OPENTURNS = {
    jaxrel.Normal: lambda v: ot.Normal(v.mean, v.std),
    jaxrel.LogNormal: lambda v: ot.LogNormalMuSigma(v.mean, v.std).getDistribution(),
    jaxrel.Gumbel: lambda v: ot.GumbelMuSigma(v.mean, v.std).getDistribution(),
    jaxrel.Weibull: lambda v: ot.WeibullMinMuSigma(v.mean, v.std).getDistribution(),
    jaxrel.Exponential: lambda v: ot.Exponential(1 / v.mean),
    jaxrel.Uniform: lambda v: ot.Uniform(*v.parameters.values()),
}
_PYSTRA = {
    jaxrel.Normal: pystra.Normal,
    jaxrel.LogNormal: pystra.Lognormal,
    jaxrel.Gumbel: pystra.Gumbel,
    jaxrel.Weibull: pystra.Weibull,
    jaxrel.Exponential: pystra.ShiftedExponential,
    jaxrel.Uniform: pystra.Uniform,
}


def openturns_event(state):
    """The failure event, with g as a symbolic function. Intervals must have been fixed."""
    text = state.g.text.replace("**", "^").replace("where", "if")
    text = text.replace("minimum", "min").replace("maximum", "max")
    for name in state.constant_names:
        text = re.sub(rf"\b{name}\b", f"({float(state.variables[name])!r})", text)
    marginals = [_OPENTURNS[type(v)](v) for v in map(state.variables.get, state.random_names)]
    copula = ot.IndependentCopula(state.dim)
    if state.correlation is not None:
        copula = ot.NormalCopula(ot.CorrelationMatrix(state.normal_correlation))
    joint = ot.JointDistribution(marginals, copula)
    g = ot.SymbolicFunction(list(state.random_names), [text])
    margin = ot.CompositeRandomVector(g, ot.RandomVector(joint))
    return ot.ThresholdEvent(margin, ot.LessOrEqual(), 0.0), joint


def openturns_form(event, joint, solver=ot.AbdoRackwitz):
    """The index and the calls. As with jaxrel, an exact gradient costs no further call."""
    search = solver()
    search.setStartingPoint(joint.getMean())
    analysis = ot.FORM(search, event)
    analysis.run()
    result = analysis.getResult()
    return result.getGeneralisedReliabilityIndex(), result.getOptimizationResult().getCallsNumber()


def openturns_monte_carlo(event, samples):
    simulation = ot.ProbabilitySimulationAlgorithm(event, ot.MonteCarloExperiment())
    simulation.setBlockSize(10_000)
    simulation.setMaximumOuterSampling(samples // 10_000)
    simulation.setMaximumCoefficientOfVariation(0.0)
    simulation.run()
    return simulation.getResult().getProbabilityEstimate()


def pystra_form(state):
    """Return a function that solves ``state`` and gives the index and the calls."""
    model = pystra.StochasticModel()
    for name in state.random_names:
        variable = state.variables[name]
        model.addVariable(_PYSTRA[type(variable)](name, float(variable.mean), float(variable.std)))
    if state.correlation is not None:
        model.setCorrelation(pystra.CorrelationMatrix(state.correlation.tolist()))
    code, options = compile(state.g.text, state.name, "eval"), pystra.AnalysisOptions()
    known = vars(np) | {name: float(state.variables[name]) for name in state.constant_names}
    g = pystra.LimitState(lambda **values: eval(code, known, values))
    options.setPrintOutput(False)

    def solve():
        analysis = pystra.Form(stochastic_model=model, limit_state=g, analysis_options=options)
        analysis.run()
        return float(np.ravel(analysis.getBeta())[0]), analysis.getNoFunctionCalls()

    return solve
