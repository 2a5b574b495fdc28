"""The kernels' linear algebra. Vectors (3,) and matrices (3, 3) are tuples, off the heap."""

from __future__ import annotations

import math

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.kernels.jit import helper

Vec = tuple[float, float, float]
Mat = tuple[Vec, Vec, Vec]
ZERO, E3 = (0.0, 0.0, 0.0), (0.0, 0.0, 1.0)
EYE = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), E3)


@helper
def vec(a: Array) -> Vec:
    return a[0], a[1], a[2]


@helper
def mat(A: Array) -> Mat:
    return (A[0, 0], A[0, 1], A[0, 2]), (A[1, 0], A[1, 1], A[1, 2]), (A[2, 0], A[2, 1], A[2, 2])


@helper
def put(a: Array, x: Vec) -> None:
    a[0], a[1], a[2] = x


@helper
def place(A: Array, row: int, column: int, M: Mat) -> None:
    for i in range(3):
        for j in range(3):
            A[row + i, column + j] = M[i][j]


@helper
def dot(a: Vec, b: Vec) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@helper
def cross(a: Vec, b: Vec) -> Vec:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@helper
def plus(a: Vec, k: float, b: Vec) -> Vec:
    """Return a + k b."""
    return a[0] + k * b[0], a[1] + k * b[1], a[2] + k * b[2]


@helper
def times(k: float, a: Vec) -> Vec:
    return k * a[0], k * a[1], k * a[2]


@helper
def unit(a: Vec) -> Vec:
    return times(1 / math.sqrt(dot(a, a) + 1e-300), a)


@helper
def apply(M: Mat, a: Vec) -> Vec:
    """Return M a."""
    return dot(M[0], a), dot(M[1], a), dot(M[2], a)


@helper
def back(a: Vec, M: Mat) -> Vec:
    """Return a M, which is Mᵀ a."""
    return plus(plus(times(a[0], M[0]), a[1], M[1]), a[2], M[2])


@helper
def product(A: Mat, B: Mat) -> Mat:
    return back(A[0], B), back(A[1], B), back(A[2], B)


@helper
def mixed(a: float, A: Mat, b: float, B: Mat) -> Mat:
    """Return a A + b B."""
    return (
        plus(times(a, A[0]), b, B[0]),
        plus(times(a, A[1]), b, B[1]),
        plus(times(a, A[2]), b, B[2]),
    )


@helper
def scaled(k: float, M: Mat) -> Mat:
    return times(k, M[0]), times(k, M[1]), times(k, M[2])


@helper
def transposed(M: Mat) -> Mat:
    return (M[0][0], M[1][0], M[2][0]), (M[0][1], M[1][1], M[2][1]), (M[0][2], M[1][2], M[2][2])


@helper
def skew(w: Vec) -> Mat:
    return (0.0, -w[2], w[1]), (w[2], 0.0, -w[0]), (-w[1], w[0], 0.0)


@helper
def gamma(w: Vec, m: int) -> Mat:
    """Return Γ_m, as in `so3.gammas`."""
    x = dot(w, w)
    if x > 1.0:
        c1, c2 = math.sin(math.sqrt(x)) / math.sqrt(x), (1 - math.cos(math.sqrt(x))) / x
        c3, c4 = (1 - c1) / x, (0.5 - c2) / x
    else:
        c3 = c4 = 1.0
        for j in range(8 if x > 1e-3 else 3, 0, -1):
            c3 = 1 - x * c3 / ((2 * j + 2) * (2 * j + 3))
            c4 = 1 - x * c4 / ((2 * j + 3) * (2 * j + 4))
        c3, c4 = c3 / 6, c4 / 24
        c1, c2 = 1 - x * c3, 0.5 - x * c4
    c, W = (c1, c2, c3, c4), skew(w)
    return mixed(0.5 if m == 2 else 1.0, EYE, 1.0, mixed(c[m], W, c[m + 1], product(W, W)))


@helper
def mirror(n: Vec) -> Mat:
    k = -2 / (dot(n, n) + 1e-300)
    return plus(EYE[0], k * n[0], n), plus(EYE[1], k * n[1], n), plus(EYE[2], k * n[2], n)


@helper
def between(a: Vec, b: Vec) -> Mat:
    """Return `so3.between`."""
    middle = plus(a, 1.0, b)
    if dot(middle, middle) < 1e-16:
        least = 0 if abs(a[0]) <= min(abs(a[1]), abs(a[2])) else 1 if abs(a[1]) <= abs(a[2]) else 2
        middle = cross(a, EYE[least])
    return product(mirror(b), mirror(middle))


@helper
def inverse_root(M: Mat) -> Mat:
    """Return L⁻¹, for M = L Lᵀ."""
    a = 1 / math.sqrt(M[0][0])
    l10, l20 = M[1][0] * a, M[2][0] * a
    b = 1 / math.sqrt(M[1][1] - l10 * l10)
    l21 = (M[2][1] - l20 * l10) * b
    c = 1 / math.sqrt(M[2][2] - l20 * l20 - l21 * l21)
    if not c < math.inf:
        raise np.linalg.LinAlgError("Matrix is not positive definite")
    return (a, 0.0, 0.0), (-l10 * a * b, b, 0.0), ((l10 * l21 * b - l20) * a * c, -l21 * b * c, c)


@helper
def gram(F: Array) -> Mat:
    """Return Fᵀ F of the first three columns."""
    xx = xy = xz = yy = yz = zz = 0.0
    for i in range(len(F)):
        x, y, z = F[i, 0], F[i, 1], F[i, 2]
        xx, xy, xz = xx + x * x, xy + x * y, xz + x * z
        yy, yz, zz = yy + y * y, yz + y * z, zz + z * z
    return (xx, xy, xz), (xy, yy, yz), (xz, yz, zz)


@helper
def gather(a: Array, k: float, b: Array) -> None:
    """Do a += k b."""
    for i in range(len(a)):
        a[i] += k * b[i]


@helper
def inner(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@helper
def trued(R: Mat) -> Mat:
    """Return a rotation without the rounding that products have left in it."""
    return product(R, mixed(1.5, EYE, -0.5, product(transposed(R), R)))


@helper
def root(A: Array) -> Array:
    """Return the lower triangle L with A = L Lᵀ."""
    L = np.zeros(A.shape)
    for i in range(len(A)):
        for j in range(i):
            L[i, j] = (A[i, j] - inner(L[i, :j], L[j, :j])) / L[j, j]
        left = A[i, i] - inner(L[i, :i], L[i, :i])
        if not left > 0:
            raise np.linalg.LinAlgError("Matrix is not positive definite")
        L[i, i] = math.sqrt(left)
    return L


@helper
def undone(L: Array) -> Array:
    """Return the inverse of a lower triangle."""
    X = np.zeros(L.shape)
    for i in range(len(L)):
        X[i, i] = 1 / L[i, i]
        for j in range(i):
            gather(X[i, : j + 1], -L[i, j] * X[i, i], X[j, : j + 1])
    return X
