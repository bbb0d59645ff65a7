"""One parallel-beam projection of a 512² image in 360 directions.

The image is a centred Gaussian, whose sinogram is known and is the same under every convention.
"""

import numpy as np

from bench.cases import OURS, Runner, jitted

TITLE, TARGET, DTYPE = "X-ray projection, 512², 360 views", 2e-2, np.float32
SIDE, VIEWS, DETECTORS, WIDTH = 512, 360, 725, 50.0
ANGLES = np.arange(VIEWS) * np.pi / VIEWS


def gaussian(count):
    return np.exp(-(((np.arange(count) - (count - 1) / 2) / WIDTH) ** 2) / 2)


def generate():
    sinogram = np.tile(np.sqrt(2 * np.pi) * WIDTH * gaussian(DETECTORS), (VIEWS, 1))
    return {"image": np.outer(gaussian(SIDE), gaussian(SIDE)), "sinogram": sinogram}


def reference(d):
    return {"exact": d["sinogram"]}


def error(d, x):
    return np.linalg.norm(x - d["exact"]) / np.linalg.norm(d["exact"])


def ours(d, is_adjoint):
    from afba_jax import operators as op

    A = op.Radon((SIDE, SIDE), VIEWS, DETECTORS)
    if is_adjoint:
        return jitted(lambda _, A, y: A.adjoint(y), A, d["sinogram"])
    return jitted(lambda _, A, x: A(x), A, d["image"])


def astra(d, is_adjoint):
    """Its "linear" kernel is Joseph's too."""
    import astra

    rays = astra.create_proj_geom("parallel", 1.0, DETECTORS, ANGLES)
    A = astra.OpTomo(astra.create_projector("linear", rays, astra.create_vol_geom(SIDE, SIDE)))
    return lambda _: A.BP(d["sinogram"]) if is_adjoint else A.FP(d["image"])


def scico(d, is_adjoint):
    from scico.linop.xray import XRayTransform2D

    A = XRayTransform2D((SIDE, SIDE), ANGLES, dx=1.0, det_count=DETECTORS)
    if is_adjoint:
        return jitted(lambda _, y: A.back_project(y), d["sinogram"])
    return jitted(lambda _, x: A.project(x), d["image"])


def scikit_image(d, is_adjoint):
    from skimage.transform import iradon, radon

    options = {"theta": np.degrees(ANGLES), "circle": False}
    if not is_adjoint:
        return lambda _: radon(d["image"], **options).T
    scale = 2 * VIEWS / np.pi
    return lambda _: scale * iradon(d["sinogram"].T, output_size=SIDE, filter_name=None, **options)


def runners(is_adjoint):
    libraries = {OURS: ours, "ASTRA": astra, "SCICO": scico, "scikit-image": scikit_image}
    return {
        label: Runner(
            lambda d, setup=setup: setup(d, is_adjoint),
            None if label == OURS else label.lower(),
            efforts=[1],
        )
        for label, setup in libraries.items()
    }


RUNNERS = runners(is_adjoint=False)
