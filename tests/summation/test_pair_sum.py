"""The primitive, on both lowerings, against the same sum written with broadcasting."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from compile_flags import optimised
from reference import assert_close

import jaxvortex as jv
from jaxvortex.summation import xla

random = np.random.default_rng(1)
X, Y, W = random.normal(size=(37, 3)), random.normal(size=(70, 3)), random.normal(size=70)
ARGUMENTS = (X, Y, W, np.array([0.7, 1.3]))
DIRECTIONS = tuple(random.normal(size=argument.shape) for argument in ARGUMENTS)


def engine(x, y, w, p, targets=30, sources=65):
    def function(target, source):
        d = target - source[0]
        return d * (p[1] * source[1] * jv.rsqrt_or_zero(d.dot(d) + p[0] ** 2))

    return jv.pair_sum(function, x, (y, w), target_count=targets, source_count=sources)


def plain(x, y, w, p, targets=30, sources=65):
    d = x[:, None] - y[None]
    terms = d * (p[1] * w[None] / jnp.sqrt((d**2).sum(axis=2) + p[0] ** 2))[..., None]
    live = (jnp.arange(len(x)) < targets)[:, None] & (jnp.arange(len(y)) < sources)[None]
    return jnp.where(live[..., None], terms, 0).sum(axis=1)


def loss(f):
    return lambda *arguments: jnp.sin(f(*arguments)).sum()


def gradient(f):
    return jax.grad(loss(f), argnums=(0, 1, 2, 3))


def stacked(argument, members=3):
    return np.stack([argument * (1 + k / 10) for k in range(members)])


def along_directions(f):
    return lambda *arguments: sum(jnp.vdot(g, d) for g, d in zip(gradient(f)(*arguments), DIRECTIONS, strict=True))


def scanned(f):
    def run(x, *others):
        step = jax.checkpoint(lambda x, _: (x + 0.01 * f(x, *others), None))
        return jax.lax.scan(step, x, length=3)[0]

    return run


TRANSFORMS = {
    "value": lambda f: f(*ARGUMENTS),
    "forward": lambda f: jax.jvp(f, ARGUMENTS, DIRECTIONS),
    "reverse": lambda f: gradient(f)(*ARGUMENTS),
    "reverse, parameter only": lambda f: jax.grad(loss(f), argnums=3)(*ARGUMENTS),
    "forward over reverse": lambda f: jax.jvp(gradient(f), ARGUMENTS, DIRECTIONS),
    "reverse over reverse": lambda f: jax.grad(along_directions(f), argnums=(0, 1, 2, 3))(*ARGUMENTS),
    "hessian": lambda f: jax.hessian(loss(f), argnums=3)(*ARGUMENTS),
    "vmap of counts": lambda f: jax.vmap(lambda m, n: f(*ARGUMENTS, m, n))(np.array([0, 37, 5]), np.array([9, 70, 0])),
    "vmap on a later axis": lambda f: jax.vmap(f, (None, 2, None, None))(X, np.dstack([Y, 2 * Y]), *ARGUMENTS[2:]),
    "nested vmap": lambda f: jax.vmap(jax.vmap(f, (0, None, None, None)), (None, None, None, 0))(
        stacked(X), Y, W, stacked(ARGUMENTS[3], 2)
    ),
    "reverse of vmap": lambda f: gradient(jax.vmap(f, (None, None, 0, None)))(X, Y, stacked(W), ARGUMENTS[3]),
    "reverse of a checkpointed scan": lambda f: gradient(scanned(f))(*ARGUMENTS),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_transformations_agree_with_plain_jax(backend, name):
    actual, expected = (jax.tree.leaves(jax.jit(lambda f=f: TRANSFORMS[name](f))()) for f in (engine, plain))
    for a, b in zip(actual, expected, strict=True):
        assert_close(a, b, 1e-12)


def test_sum_works_without_jit(backend):
    with jax.disable_jit():
        found = jax.grad(loss(engine), argnums=3)(*ARGUMENTS)
    assert_close(found, jax.jit(jax.grad(loss(plain), 3))(*ARGUMENTS), 1e-12)


def test_what_lies_beyond_the_counts_reaches_neither_value_nor_gradient(backend):
    x, y, w = X.copy(), Y.copy(), W.copy()
    x[30:], y[65:], w[65:] = np.nan, np.inf, np.nan
    for a, b in zip(
        jax.jit(gradient(engine))(x, y, w, ARGUMENTS[3]), jax.jit(gradient(plain))(*ARGUMENTS), strict=True
    ):
        assert_close(a, b, 1e-12)


def test_counts_outside_the_arrays_are_clipped(backend):
    assert_close(engine(*ARGUMENTS, 10**6, 10**6), jax.jit(plain)(*ARGUMENTS, 37, 70), 1e-13)
    assert not engine(*ARGUMENTS, -1, -5).any()


def test_vectors_have_the_usual_algebra():
    actual = jv.pair_sum(lambda t, s: -t.cross(s) / t.dot(t) + 2 * (t - s), X, Y[:1])
    assert_close(actual, -np.cross(X, Y[:1]) / (X**2).sum(axis=1, keepdims=True) + 2 * (X - Y[:1]), 1e-14)


def test_empty_arrays_give_zeros():
    assert engine(X[:0], Y, W, ARGUMENTS[3]).shape == (0, 3)
    np.testing.assert_array_equal(engine(X, Y[:0], W[:0], ARGUMENTS[3]), np.zeros((37, 3)))


def test_a_function_sees_the_present_value_of_what_it_closes_over():
    def function(target, source):
        return scale * source

    for scale in (jnp.array(2.0), jnp.array(3.0)):
        assert_close(jv.pair_sum(function, W, W), np.full(70, scale * W.sum()), 1e-13)


@pytest.mark.medium
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-13), (np.float32, 3e-6)])
def test_velocity_equals_numpy_at_a_large_odd_count(backend, dtype, tolerance):
    sources = [array.astype(dtype) for array in reference.cloud(16385)]
    actual = optimised(jv.velocity, jv.Vortons(*sources), reference.flow_with("RosenheadMoore"), sources[0])
    rows = np.r_[0:16385:97, 16370:16385]
    sources = [array.astype(float) for array in sources]
    assert actual.dtype == dtype
    assert_close(np.asarray(actual)[rows], reference.velocity("RosenheadMoore", sources[0][rows], *sources), tolerance)


def test_no_buffer_grows_with_the_square_of_the_count(backend):
    n = 32768
    shapes = [jax.ShapeDtypeStruct(shape, float) for shape in ((n, 3), (n, 3), (n,), (2,))]
    compiled = jax.jit(gradient(lambda *arguments: engine(*arguments, n, n))).lower(*shapes).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < n * n / 20
    assert ("jaxvortex_pair_sum" in compiled.as_text()) == (backend == "simd")


@pytest.mark.parametrize(
    "sizes", [{}, {"WHOLE": 16, "PARTS": 3, "GPU_SOURCES": 10, "GPU_PAIRS": 150}], ids=["whole", "cut"]
)
def test_the_accelerator_tiling_gives_the_same_sums(as_on_a_gpu, monkeypatch, sizes):
    for name, size in sizes.items():
        monkeypatch.setattr(xla, name, size)
    assert_close(*(jax.jit(lambda f=f: TRANSFORMS["vmap of counts"](f))() for f in (engine, plain)), 1e-13)


@pytest.mark.parametrize(
    ("function", "targets", "message"),
    [
        (lambda t, s: s, np.zeros((4, 2)), r"targets must be arrays of shape \(n,\) or \(n, 3\)"),
        (lambda t, s: s, (np.zeros(4), np.zeros(5)), "with the same n"),
        (lambda t, s: s, np.arange(4), "targets must be floating-point"),
        (lambda t, s: jnp.stack([t, s]), np.zeros(4), "must return scalars and Vectors"),
    ],
)
def test_misuse_is_explained(function, targets, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jv.pair_sum(function, targets, W)


@pytest.mark.parametrize("counts", [(1500, 1100), (37, 1001), (1499, 3), (0, 5)])
def test_both_sides_of_a_gradient_come_from_one_pass_whatever_the_counts(counts, use_backend):
    use_backend("simd")
    random = np.random.default_rng(0)
    x, y, weight = random.random(1500), random.random(1100), random.normal(size=1500)

    def total(x, y, counts):
        return (
            weight * jv.pair_sum(lambda x, y: (x * y) ** 2, x, y, target_count=counts[0], source_count=counts[1])
        ).sum()

    gradient = jax.jit(jax.vmap(jax.grad(total, (0, 1)), (None, None, 0)))
    members = np.array([counts, (700, 700)])
    assert gradient.lower(x, y, members).as_text().count("custom_call @jaxvortex") == 1
    for (n, m), by_x, by_y in zip(members, *gradient(x, y, members), strict=True):
        live_x, live_y = np.where(np.arange(1500) < n, x, 0), np.where(np.arange(1100) < m, y, 0)
        np.testing.assert_allclose(by_x, 2 * weight * live_x * (live_y**2).sum(), rtol=1e-12)
        np.testing.assert_allclose(by_y, 2 * live_y * (weight * live_x**2).sum(), rtol=1e-11)


def test_members_that_differ_in_a_few_targets_alone_keep_their_count_and_their_own_sums():
    targets, sources = np.arange(30.0).reshape(2, 5, 3), np.array([[1.0, 2, 4, 8], [1, 1, 1, 1]])

    def members(targets, sources):
        return jax.vmap(lambda own: jv.pair_sum(jnp.multiply, own, sources, target_count=2))(targets)

    expected = targets * sources.sum(axis=1)[:, None, None] * [1, 1, 0]
    np.testing.assert_array_equal(jax.vmap(members)(targets, sources), expected)
