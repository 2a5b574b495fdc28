"""The laws of every group, at ordinary elements, within 1e-9 of the identity, and near π."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import expm

from eqf_ros.lie import gal3, intrinsic, se3, se23, so3, sot3
from eqf_ros.lie.semidirect import BIAS_GROUP

ANGLES = [0.0, 1e-9, 1e-4, 0.3, 0.999, 1.001, 2.5, np.pi - 1e-4, np.pi - 1e-9]
groups = pytest.mark.parametrize(
    "group", [so3, se3, se23, gal3, sot3, intrinsic], ids=lambda g: g.__name__.split(".")[-1]
)
cases = given(
    seed=st.integers(0, 2**32 - 1),
    angle=st.sampled_from(ANGLES),
    batch=st.sampled_from([(), (1,), (2, 3)]),
)
quick = settings(max_examples=30, derandomize=True, deadline=None, database=None)


def draw(dim, seed, angle, batch):
    x = np.random.default_rng(seed).normal(size=(*batch, dim))
    x[..., :3] *= angle / np.linalg.norm(x[..., :3], axis=-1, keepdims=True)
    return x


def times(M, v):
    return (M @ v[..., None])[..., 0]


def each_expm(A):
    return np.reshape([expm(a) for a in A.reshape(-1, *A.shape[-2:])], A.shape)


@groups
@quick
@cases
def test_exp_log_and_inverse(group, seed, angle, batch):
    x = draw(group.DIM, seed, angle, batch)
    X = group.exp(x)
    assert_allclose(X, each_expm(group.hat(x)), atol=1e-12)
    assert_allclose(group.log(X), x, atol=1e-11)
    assert_allclose(group.inverse(X), np.linalg.inv(X), atol=1e-12)


@groups
@quick
@cases
def test_adjoints_and_jacobian(group, seed, angle, batch):
    x, y = draw(group.DIM, seed, angle, batch), draw(group.DIM, seed + 1, 1.0, batch)
    X, x_hat, y_hat = group.exp(x), group.hat(x), group.hat(y)
    assert_allclose(group.hat(times(group.adjoint(X), y)), X @ y_hat @ group.inverse(X), atol=1e-11)
    assert_allclose(group.hat(times(group.ad(x), y)), x_hat @ y_hat - y_hat @ x_hat, atol=1e-12)
    slope = (group.exp(x + 1e-6 * y) - group.exp(x - 1e-6 * y)) / 2e-6
    assert_allclose(group.hat(times(group.left_jacobian(x), y)) @ X, slope, atol=1e-7)


@quick
@cases
def test_semi_direct_product(seed, angle, batch):
    G = BIAS_GROUP
    x, y = draw(15, seed, angle, batch), draw(15, seed + 1, 1.0, batch)
    X = G.exp(x)
    assert_allclose(G.log(X), x, atol=1e-10)
    assert_allclose(G.log(G.product(G.exp(0.3 * x), G.exp(0.6 * x))), 0.9 * x, atol=1e-10)
    conjugate = G.product(G.product(X, G.exp(y)), G.inverse(X))
    assert_allclose(G.log(conjugate), times(G.adjoint(X), y), atol=1e-10)
    assert_allclose(G.adjoint(X), each_expm(G.ad(x)), atol=1e-10)
    ahead, behind = (G.log(G.product(G.exp(x + h * y), G.inverse(X))) for h in (1e-6, -1e-6))
    assert_allclose((ahead - behind) / 2e-6, times(G.left_jacobian(x), y), atol=1e-7)


@quick
@cases
def test_least_rotation(seed, angle, batch):
    w = draw(3, seed, min(angle, np.pi - 1e-4), batch)
    a = np.cross(draw(3, seed, 1.0, batch), draw(3, seed + 1, 1.0, batch))
    a /= np.linalg.norm(a, axis=-1, keepdims=True)
    assert_allclose(so3.between(a, times(so3.exp(w), a)), so3.exp(w), atol=1e-9)
    flip = so3.between(a, -a)
    assert_allclose(times(flip, a), -a, atol=1e-12)
    assert_allclose(np.linalg.det(flip), 1.0)
