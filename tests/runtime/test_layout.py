import types

from jaxrel._runtime.layout import lay_out
from jaxrel._runtime.machine import cores


def accelerator(memory):
    return types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": memory})


def test_an_accelerator_gets_one_wide_group_unless_memory_forbids():
    roomy = lay_out(1000, 10**5, 10**6, devices=[accelerator(16e9), accelerator(16e9)])
    assert (roomy.width, len(roomy.lanes)) == (500, 2)
    assert lay_out(1000, 10**5, 10**6, devices=[accelerator(6e8)]).width == 250


def test_a_cpu_uses_every_core_with_one_width():
    few, many = (lay_out(count, 10**4, 10**5) for count in (3, 100_000))
    assert few.width == many.width
    assert len(many.lanes) == cores()
