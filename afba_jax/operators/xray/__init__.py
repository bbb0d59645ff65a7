"""X-ray transforms: the geometries, their projector and filtered back-projection."""

from afba_jax.operators.xray.beams import ConeBeam, FanBeam, Radon

__all__ = ["ConeBeam", "FanBeam", "Radon"]
