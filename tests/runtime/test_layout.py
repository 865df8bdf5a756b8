import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from bowl import bowl, solve

import jaxrel
from jaxrel._runtime.layout import lay_out
from jaxrel._runtime.runner import HostRunner
from jaxrel.kernels.compiler import machine
from jaxrel.kernels.compiler.machine import cores


def accelerator(memory):
    return types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": memory})


def test_an_accelerator_gets_one_wide_group_unless_memory_forbids():
    roomy = lay_out(1000, 10**5, 10**6, devices=[accelerator(16e9), accelerator(16e9)])
    assert (roomy.width, len(roomy.workers)) == (512, 2)
    assert lay_out(1000, 10**5, 10**6, devices=[accelerator(3e7)]).width == 256
    widths = [lay_out(n, 1, 1, devices=[accelerator(16e9)]).width for n in (1, 2, 3, 64, 65, 100)]
    assert widths == [1, 2, 4, 64, 128, 128]


@pytest.mark.cpu
def test_a_cpu_uses_every_core_with_one_width():
    few, many = (lay_out(count, 10**4, 10**5) for count in (3, 100_000))
    assert few.width == many.width
    assert len(many.workers) == cores()


@pytest.fixture
def card(monkeypatch, quick_compile):
    """Treats the CPU as an accelerator. It can claim more memory than calls really find."""
    card = types.SimpleNamespace(claimed=1e9, true=1e9, calls=[], error=jax.errors.JaxRuntimeError)
    monkeypatch.setattr(machine, "device_memory", lambda device: card.claimed)
    call = jax.stages.Compiled.__call__

    def limited(program, *arguments):
        sizes = program.memory_analysis()
        card.calls.append(need := sizes.temp_size_in_bytes + sizes.output_size_in_bytes)
        if need > card.true:
            raise card.error("RESOURCE_EXHAUSTED: Out of memory")
        return call(program, *arguments)

    monkeypatch.setattr(jax.stages.Compiled, "__call__", limited)
    return card


def hungry(_, row, active):
    return jnp.sort(jnp.sin(row * jnp.arange(10_000.0)))[5000]


# jaxlib raises the second type once a program has been called before.
@pytest.mark.parametrize("error", [jax.errors.JaxRuntimeError, ValueError])
def test_a_stage_is_narrowed_by_the_compilers_figures_and_when_memory_runs_out(card, error):
    card.error = error
    rows = np.linspace(0.1, 1, 50)
    true = np.sort(np.sin(rows[:, None] * np.arange(10_000)))[:, 5000]
    card.claimed = 2e6
    np.testing.assert_allclose(HostRunner().each(hungry, None, rows, size=8), true, atol=1e-12)
    assert len(card.calls) > 1 and 0.3e6 < max(card.calls) <= 1.6e6
    card.true = max(card.calls) / 1.5
    np.testing.assert_allclose(HostRunner().each(hungry, None, rows, size=8), true, atol=1e-12)
    assert card.calls[-1] <= card.true
    card.claimed = 5e4
    with pytest.raises(jaxrel.InputError, match="does not fit"):
        HostRunner().each(hungry, None, rows, size=8)


@pytest.mark.thorough
def test_runs_in_blocks_and_in_narrower_groups_are_the_runs_of_a_cpu(card):
    options = {"runs": 21, "iterations": 13, "evaluations": None, "target": 0.18, "history": 6}
    wide = solve(bowl(), **options)
    card.true = max(card.calls) / 1.5
    narrow = solve(bowl(), **options)
    study = jaxrel.run_study([bowl()], ["de"], runs=21, iterations=3, population=12, history=6)
    assert study.failures.empty and card.calls[-1] <= card.true
    card.claimed, card.true = None, 1e9
    usual = solve(bowl(), **options)
    assert set(usual.status) == {"target", "budget"}
    for runs in (wide, narrow):
        for name in ("x", "evaluations", "iterations", "history"):
            np.testing.assert_allclose(getattr(runs, name), getattr(usual, name), rtol=1e-9)
