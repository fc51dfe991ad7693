"""The guard against oversized requests: on a machine with an accelerator, and for measurements."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvortex as jv
from jaxvortex.jax_tools import memory


@pytest.fixture
def machine(monkeypatch):
    def with_memory(host, accelerator):
        device = SimpleNamespace(platform="gpu", memory_stats=lambda: accelerator and {"bytes_limit": accelerator})
        monkeypatch.delenv("JAXVORTEX_MEMORY_GB", raising=False)
        monkeypatch.setattr(memory, "_host_memory", lambda: host)
        monkeypatch.setattr(jax, "local_devices", lambda backend=None: [device])

    return with_memory


def test_a_grid_must_fit_the_accelerator_whatever_the_host_has(machine):
    machine(host=512e9, accelerator=6e9)
    with pytest.raises(ValueError, match=r"shape is .* limit of 6 GB"):
        jv.ParticleMesh(shape=512)
    machine(host=4e9, accelerator=60e9)
    assert jv.ParticleMesh(shape=512).shape == (512, 512, 512)


@pytest.mark.parametrize(("host", "accelerator", "limit"), [(512e9, 6e9, 6), (4e9, 60e9, 2), (4e9, None, 2)])
def test_what_is_built_on_the_host_must_fit_both(machine, host, accelerator, limit):
    machine(host, accelerator)
    with pytest.raises(ValueError, match=f"limit of {limit} GB"):
        jv.vorton_ring(1.0, 1.0, 10**10)


def test_the_accelerator_does_not_count_while_the_cpu_is_the_default_device(machine):
    cpu = jax.devices("cpu")[0]
    machine(host=512e9, accelerator=6e9)
    with jax.default_device(cpu):
        assert jv.ParticleMesh(shape=512).shape == (512, 512, 512)


RING = jv.vorton_ring(1.0, 1.0, 64, core_radius=0.2, center=(0, 0, 3))
CORE = jv.cores.Gaussian()


def test_the_pressure_at_too_many_points_is_refused_before_they_are_copied(monkeypatch):
    monkeypatch.setenv("JAXVORTEX_MEMORY_GB", "0.5")
    grid = np.broadcast_to(np.nan, (200, 200, 200, 3))  # A copy would be refused for not being finite.
    with pytest.raises(ValueError, match=r"points holds 8,000,000 points.* GB. Give fewer points"):
        jv.pressure(RING, jv.Flow(CORE), grid)


def test_too_many_modes_of_a_ring_are_refused_by_name(monkeypatch):
    monkeypatch.setenv("JAXVORTEX_MEMORY_GB", "0.5")
    with pytest.raises(ValueError, match=r"highest is 1,000,000, .* GB. Give a smaller highest"):
        jv.ring_modes(RING, 10**6)


def pressure_in(**options):
    return lambda points: jv.pressure(RING, jv.Flow(CORE, **options), points), jax.ShapeDtypeStruct((10**7, 3), float)


MEASUREMENTS = {
    "ring_modes": (lambda ring: jv.ring_modes(ring, 10**6), RING),
    "pressure": pressure_in(),
    "pressure beside a wall": pressure_in(domain=jv.Wall()),
    "pressure in a gust": pressure_in(background=jv.Unsteady(lambda x, t: t * x * jnp.array([1.0, -1.0, 0.0]))),
}


@pytest.mark.parametrize("name", MEASUREMENTS)
def test_the_estimate_for_a_measurement_is_within_twice_what_xla_plans(monkeypatch, name):
    function, argument = MEASUREMENTS[name]

    def traced(limit):
        monkeypatch.setenv("JAXVORTEX_MEMORY_GB", str(limit / 1e9))
        return jax.jit(lambda given: function(given)).trace(argument)

    plan = traced(1e12).lower().compile().memory_analysis()
    size = plan.argument_size_in_bytes + plan.temp_size_in_bytes + plan.output_size_in_bytes
    traced(2 * size)
    with pytest.raises(ValueError, match="which would take"):
        traced(size / 2)
