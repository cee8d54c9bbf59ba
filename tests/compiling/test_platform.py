"""Which variant is traced, and which one each compiler gets."""

import jax
import jax.numpy as jnp
import pytest

from jaxfts.compiling import platform


def lowered(target, traced):
    def variant(x):
        traced.append(platform.on_gpu())
        return jnp.tanh(x) if platform.on_gpu() else jnp.exp(x)

    function = jax.jit(jax.vmap(lambda x: platform.for_platform(lambda: variant(x))))
    text = function.trace(jnp.ones(3)).lower(lowering_platforms=(target,)).as_text()
    return [name for name in ("tanh", "exponential") if f"stablehlo.{name}" in text]


@pytest.mark.parametrize(("target", "expected"), [("cpu", "exponential"), ("cuda", "tanh")])
def test_each_compiler_gets_its_own_variant(target, expected, monkeypatch):
    monkeypatch.setattr(platform, "_has_accelerator_plugin", lambda: True)
    assert lowered(target, []) == [expected]


def test_with_no_accelerator_only_the_cpus_variant_is_traced(monkeypatch):
    monkeypatch.setattr(platform, "_has_accelerator_plugin", lambda: False)
    lowered("cpu", traced := [])
    assert traced == [False]


@pytest.mark.parametrize(("target", "expected"), [("cpu", False), ("gpu", True), ("cuda", True)])
def test_a_known_platform_has_only_its_variant_traced(target, expected, monkeypatch):
    monkeypatch.setattr(platform, "_has_accelerator_plugin", lambda: True)
    with platform.targeting(target):
        lowered("cpu", traced := [])
    assert traced == [expected]
