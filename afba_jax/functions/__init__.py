"""Convex functions with proxes, gradients and conjugates."""

from afba_jax.functions.base import Function
from afba_jax.functions.calculus.compositions import (
    AlongAxis,
    Distance,
    SmoothComposition,
    TightComposition,
)
from afba_jax.functions.calculus.derived import MoreauEnvelope
from afba_jax.functions.calculus.sums import AddQuadratic, ElasticNet, SeparableSum
from afba_jax.functions.catalogue.affine import AffineSet, BoxSection, Halfspace, Hyperplane, Slab
from afba_jax.functions.catalogue.cones import (
    DualExponentialCone,
    ExponentialCone,
    PowerCone,
    RotatedSecondOrderCone,
    SecondOrderCone,
    SemidefiniteCone,
)
from afba_jax.functions.catalogue.groups import L2, L21, SparseGroup, total_variation
from afba_jax.functions.catalogue.losses import (
    Hinge,
    LogBarrier,
    Logistic,
    LogPoisson,
    NegativeEntropy,
    Poisson,
    SoftmaxCrossEntropy,
    SquaredHinge,
)
from afba_jax.functions.catalogue.ordered import SortedL1, TotalVariation1D
from afba_jax.functions.catalogue.penalties import L1, Huber, PositivePart, Quantile, SquaredL2
from afba_jax.functions.catalogue.quadratics import LeastSquares, Linear, Quadratic, Zero
from afba_jax.functions.catalogue.sets import Box, L2Ball, LInfBall, NonNegative, Point
from afba_jax.functions.catalogue.simplex import L1Ball, LInf, Max, Simplex
from afba_jax.functions.catalogue.spectral import NegativeLogDet, Nuclear, NuclearBall, Spectral
from afba_jax.functions.checks import check_prox
from afba_jax.functions.custom import Denoiser, Proximable, Smooth

__all__ = [
    "L1",
    "L2",
    "L21",
    "AddQuadratic",
    "AffineSet",
    "AlongAxis",
    "Box",
    "BoxSection",
    "Denoiser",
    "Distance",
    "DualExponentialCone",
    "ElasticNet",
    "ExponentialCone",
    "Function",
    "Halfspace",
    "Hinge",
    "Huber",
    "Hyperplane",
    "L1Ball",
    "L2Ball",
    "LInf",
    "LInfBall",
    "LeastSquares",
    "Linear",
    "LogBarrier",
    "LogPoisson",
    "Logistic",
    "Max",
    "MoreauEnvelope",
    "NegativeEntropy",
    "NegativeLogDet",
    "NonNegative",
    "Nuclear",
    "NuclearBall",
    "Point",
    "Poisson",
    "PositivePart",
    "PowerCone",
    "Proximable",
    "Quadratic",
    "Quantile",
    "RotatedSecondOrderCone",
    "SecondOrderCone",
    "SemidefiniteCone",
    "SeparableSum",
    "Simplex",
    "Slab",
    "Smooth",
    "SmoothComposition",
    "SoftmaxCrossEntropy",
    "SortedL1",
    "SparseGroup",
    "Spectral",
    "SquaredHinge",
    "SquaredL2",
    "TightComposition",
    "TotalVariation1D",
    "Zero",
    "check_prox",
    "total_variation",
]
