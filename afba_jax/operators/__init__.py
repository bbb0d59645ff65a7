"""Linear operators. Wherever one is expected, a matrix or a linear callable will do too."""

from afba_jax.operators.base import Operator
from afba_jax.operators.blocks import HStack, Stack, block_matrix
from afba_jax.operators.checks import check_adjoint
from afba_jax.operators.convolution import Convolution, filter_bank
from afba_jax.operators.diagonal import BroadcastDiagonal, Diagonal, Identity, Mask, Real, Subsample
from afba_jax.operators.differences import Difference, Gradient, SymmetrisedGradient
from afba_jax.operators.matrix import Matrix
from afba_jax.operators.mri import NUFFT, CoilSensitivities
from afba_jax.operators.reductions import MatrixDiagonal, SumAlong, Trace
from afba_jax.operators.sparse import Sparse, incidence
from afba_jax.operators.transforms import DCT, FFT, Wavelet
from afba_jax.operators.variables import variables
from afba_jax.operators.wrapped import LinearMap, as_operator
from afba_jax.operators.xray import ConeBeam, FanBeam, Radon

__all__ = [
    "DCT",
    "FFT",
    "NUFFT",
    "BroadcastDiagonal",
    "CoilSensitivities",
    "ConeBeam",
    "Convolution",
    "Diagonal",
    "Difference",
    "FanBeam",
    "Gradient",
    "HStack",
    "Identity",
    "LinearMap",
    "Mask",
    "Matrix",
    "MatrixDiagonal",
    "Operator",
    "Radon",
    "Real",
    "Sparse",
    "Stack",
    "Subsample",
    "SumAlong",
    "SymmetrisedGradient",
    "Trace",
    "Wavelet",
    "as_operator",
    "block_matrix",
    "check_adjoint",
    "filter_bank",
    "incidence",
    "variables",
]
