"""A case of every public function. The contract and the tests through `solve` run over them."""

import jax
import jax.numpy as jnp
import numpy as np

from afba_jax import functions as fn
from afba_jax.solver.running.compilation import options_for

# Every case is a function of a 3 × 3 matrix or of a vector of 9 entries.
_rng = np.random.default_rng(1)
A, C, W = _rng.normal(size=(4, 9)), _rng.normal(size=9), _rng.uniform(0.5, 2, 9)
FRAME = 2 * np.linalg.qr(A.T)[0].T
VECTOR = {
    "L1": fn.L1(W),
    "L2": fn.L2(2.1),
    "L21": fn.L21([0.5, 1.3, 2.1], groups=[0, 1, 2, 2, 0, 2, 2, 1, 2]),
    "LInf": fn.LInf(1.3),
    "Max": fn.Max(1.3),
    "SquaredL2": fn.SquaredL2(W, C),
    "ElasticNet": fn.ElasticNet(0.6, 2.0),
    "SortedL1": fn.SortedL1(np.sort(W)[::-1] / 2),
    "TotalVariation1D": fn.TotalVariation1D(0.6),
    "PositivePart": fn.PositivePart(W),
    "Quantile": fn.Quantile(0.3, W),
    "Huber": fn.Huber(0.6, W),
    "Hinge": fn.Hinge(np.sign(C), W),
    "SquaredHinge": fn.SquaredHinge(np.sign(C), W),
    "Logistic": fn.Logistic(np.sign(C), W),
    "Poisson": fn.Poisson(np.arange(9) % 3, W),
    "LogPoisson": fn.LogPoisson(np.arange(9) % 3, W),
    "NegativeEntropy": fn.NegativeEntropy(W),
    "LogBarrier": fn.LogBarrier(W),
    "Linear": fn.Linear(C),
    "Zero": fn.Zero(),
    "Quadratic": fn.Quadratic(A.T @ A / 4 + np.eye(9), C),
    "LeastSquares": fn.LeastSquares(A, C[:4]),
    "Point": fn.Point(C),
    "Box": fn.Box(-W, np.where(C > 0, W, np.inf)),
    "NonNegative": fn.NonNegative(),
    "L1Ball": fn.L1Ball(2.1),
    "L2Ball": fn.L2Ball(2.1),
    "LInfBall": fn.LInfBall(W),
    "Simplex": fn.Simplex(2.1),
    "Slab": fn.Slab(C, -0.5, 1.0),
    "Halfspace": fn.Halfspace(C, 0.5),
    "Hyperplane": fn.Hyperplane(C, 0.5),
    "BoxSection": fn.BoxSection(C, 0.5, -1.0, W),
    "AffineSet": fn.AffineSet(A, C[:4]),
    "AddQuadratic": fn.L2() + fn.SquaredL2(0.5, C),
    "MoreauEnvelope": fn.MoreauEnvelope(fn.L1(W), 0.5),
    "Distance": fn.Distance(fn.L2Ball().shift(C), 2.1),
    "TightComposition": fn.TightComposition(fn.NonNegative(), FRAME),
    "Proximable": fn.Proximable(
        lambda x: x @ x, lambda x, step: x / (1 + 2 * step), lambda y: y @ y / 4
    ),
    "rules": 1.5 * fn.L1(W).shift(C) + fn.Linear(W / 3),
    "conjugate": fn.Huber(0.6, W).conjugate(),
}
MATRIX = {
    "SparseGroup": fn.SparseGroup(0.3, 0.8, axis=1),
    "SoftmaxCrossEntropy": fn.SoftmaxCrossEntropy(np.eye(3), 1.5),
    "Nuclear": fn.Nuclear(1.3),
    "NuclearBall": fn.NuclearBall(2.1),
    "NegativeLogDet": fn.NegativeLogDet(1.3),
    "Spectral": fn.Spectral(fn.Huber(0.6)),
    "SecondOrderCone": fn.SecondOrderCone(),
    "RotatedSecondOrderCone": fn.RotatedSecondOrderCone(),
    "SemidefiniteCone": fn.SemidefiniteCone(),
    "ExponentialCone": fn.ExponentialCone(),
    "DualExponentialCone": fn.DualExponentialCone(),
    "PowerCone": fn.PowerCone([0.2, 0.5, 0.9]),
    "AlongAxis": fn.AlongAxis(fn.Simplex(), 0),
}
TUPLE = {"SeparableSum": fn.SeparableSum((fn.L1(), fn.L2Ball()))}
SMOOTH_ONLY = {
    "Smooth": fn.Smooth(lambda x: jnp.sum(jnp.sqrt(1 + x * x)), 1.0),
    "SmoothComposition": fn.SmoothComposition(fn.Logistic(), A),
    "sum": fn.Logistic() + fn.Huber(),
}
CASES = VECTOR | MATRIX | TUPLE
STEP, GENERIC = 0.7, 8
POINTS = np.concatenate(
    [
        _rng.normal(size=(GENERIC, 9)) * np.repeat([0.2, 1, 1, 2], 2)[:, None],
        [np.zeros(9), np.ones(9), 2 * np.eye(3).ravel(), -W, STEP * W],  # ties and kinks
    ]
)
QUICK = options_for("plain")


def shaped(name, x):
    return x.reshape(3, 3) if name in MATRIX else (x[:4], x[4:]) if name in TUPLE else x


def flat(x):
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(x)])
