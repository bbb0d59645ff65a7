"""The X-ray transforms against the chords of ellipses and ellipsoids."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import operators as op

CENTRE, RADII = np.array([1.0, -1.5, 2.0]), np.array([5.0, 9.0, 6.0])  # z, y and x
SOURCE, BEYOND, OFFSET = 45.0, 30.0, 1.3
SHAPE, SPACING = (48, 60, 48), np.array([0.3, 0.4, 0.5])
DETECTORS, PITCH = (44, 90), np.array([0.7, 0.6])
BEAMS = {"parallel": (op.Radon, 2), "fan": (op.FanBeam, 2), "stack": (op.Radon, 3)}
BEAMS["cone"] = op.ConeBeam, 3


def scanner(name, angles):
    beam, rank = BEAMS[name]
    options = {} if beam is op.Radon else {"source_distance": SOURCE, "detector_distance": BEYOND}
    options |= {"spacing": SPACING[-rank:], "detector_spacing": PITCH[1 - rank :], "offset": OFFSET}
    return beam(SHAPE[-rank:], angles, DETECTORS[1 - rank :], **options)


def centred(count, spacing):
    return (np.arange(count) - (count - 1) / 2) * spacing


def ellipsoid(rank):
    """The share of each voxel that lies inside. Row 0 is at the top."""
    axes = [centred(3 * n, h / 3) * s for n, h, s in zip(SHAPE, SPACING, (1, -1, 1), strict=True)]
    squares = [((a - c) / r) ** 2 for a, c, r in zip(axes, CENTRE, RADII, strict=True)]
    inside = sum(np.ix_(*squares[-rank:])) < 1
    return inside.reshape([k for n in SHAPE[-rank:] for k in (n, 3)]).mean((1, 3, 5)[:rank])


def chords(name, angles):
    beam, rank = BEAMS[name]
    angle = np.reshape(angles, (-1, 1, 1, 1))
    side, ahead = (
        np.concatenate([0 * angle, y, x], -1)
        for y, x in [(np.sin(angle), np.cos(angle)), (np.cos(angle), -np.sin(angle))]
    )
    v, u = map(centred, DETECTORS, PITCH)
    cell = (u[:, None] - OFFSET) * side + BEYOND * ahead + v[:, None, None] * [1, 0, 0]
    way = ahead + 0 * cell if beam is op.Radon else cell + OFFSET * side + SOURCE * ahead
    point, way = (cell - CENTRE)[..., -rank:], way[..., -rank:]
    p, d = point / RADII[-rank:], way / np.linalg.norm(way, axis=-1, keepdims=True) / RADII[-rank:]
    dd, pd, pp = (d * d).sum(-1), (p * d).sum(-1), (p * p).sum(-1)
    lengths = 2 * np.sqrt(np.maximum(pd**2 - dd * (pp - 1), 0)) / dd
    return lengths if rank == 3 else lengths[:, 0]


@pytest.mark.parametrize("name", BEAMS)
def test_projections_are_the_chords(name):
    angles = np.array([0, 0.4, np.pi / 4, np.pi / 2, 2.0, 3.6, 5.5])
    exact, found = chords(name, angles), scanner(name, angles)(ellipsoid(BEAMS[name][1]))
    assert np.linalg.norm(found - exact) < 0.035 * np.linalg.norm(exact)
    assert_allclose(found[exact > 10], exact[exact > 10], rtol=0.05)


TURN = np.arange(120) * np.pi / 60
SCANS = [(name, TURN) for name in BEAMS] + [
    ("parallel", np.linspace(0, np.pi, 120)),
    ("parallel", np.arange(120) * np.pi * (5**0.5 - 1) / 2),
    ("fan", np.linspace(4, 8.1, 120)),
    ("parallel", np.radians(np.r_[0:90:1.5, 270:360:1.5])),
    ("parallel", np.radians(np.r_[0:60:1.5, 120:180:1.5, 240:300:1.5])),
    ("fan", np.radians(np.r_[0:100, 130:190, 220:360])),
]


@pytest.mark.parametrize("name, angles", SCANS)
def test_back_projection_of_the_chords_is_the_ellipsoid(name, angles):
    truth = ellipsoid(BEAMS[name][1])
    found = np.asarray(scanner(name, angles).fbp(chords(name, angles), "shepp-logan"))
    assert abs(np.median(found[truth == 1]) - 1) < 0.015
    assert np.abs(found - truth).mean() < 0.025


@pytest.mark.parametrize("options", [{}, {"source_distance": 200.0}], ids=["parallel", "fan"])
def test_back_projection_from_a_detector_that_sees_half_of_the_object(options):
    radius = np.hypot(*np.ix_(*2 * [centred(48, 1)]))
    A = (op.FanBeam if options else op.Radon)(radius.shape, TURN, 36, offset=12.0, **options)
    assert_allclose(A.fbp(A(1.0 * (radius < 20)), "hann")[radius < 16], 1, atol=0.03)


@pytest.mark.parametrize("name, arc", [("parallel", 180), ("fan", 240), ("cone", 240)])
def test_a_stray_view_of_lines_already_measured_changes_no_back_projection(name, arc):
    without, with_it = (
        scanner(name, angles).fbp(chords(name, angles))
        for angles in map(np.radians, (np.r_[0:arc:2], np.r_[0:arc:2, arc + 60]))
    )
    assert_allclose(with_it, without, atol=2e-3)


EXTREMES = {
    "fine detector": op.Radon((5, 3), 7, spacing=(1, 2), detector_spacing=0.2, offset=0.4),
    "coarse detector": op.Radon((3, 1, 6), 5, detector_spacing=(0.7, 2.5)),
    "near source": op.ConeBeam((3, 4, 5), 8, (9, 15), source_distance=3.3),
}


@pytest.mark.parametrize("name", EXTREMES)
def test_adjoint_is_exact_where_footprints_are_extreme(name):
    op.check_adjoint(EXTREMES[name])


def test_float32_pair_agrees_where_rays_run_through_pixel_centres(rng):
    A = op.Radon((255, 255), np.float32(np.arange(8) * np.pi / 4), 361)
    x, y = (rng.normal(size=space.shape) for space in (A.domain, A.codomain))
    for apply, values in (A.__call__, x), (A.adjoint, y):
        assert_allclose(apply(np.float32(values)), apply(values), atol=5e-3)


def test_default_detector_catches_the_whole_shadow():
    A = op.ConeBeam((4, 6, 8), 9, source_distance=9.0, detector_distance=4.0, offset=-1.0)
    rows, columns = A.detectors
    options = {"source_distance": 9.0, "detector_distance": 4.0, "offset": -1.0}
    larger = op.ConeBeam(A.shape, 9, (rows + 4, columns + 4), **options)
    assert_allclose(A(np.ones(A.shape)).sum(), larger(np.ones(A.shape)).sum(), rtol=1e-3)


def test_reverse_mode_gathers_in_memory_that_does_not_grow_with_the_views():
    def lowered(views):
        A = op.ConeBeam((16, 32, 32), views, (16, 48), source_distance=80.0)
        return jax.jit(jax.grad(lambda y, A: jnp.sum(A.adjoint(y) ** 2))).lower(A.codomain, A), A

    (few, _), (many, A) = lowered(200), lowered(800)
    extra = [p.compile().memory_analysis().temp_size_in_bytes for p in (few, many)]
    assert "scatter" not in many.as_text()
    assert extra[1] - extra[0] < 3 * 8 * A.codomain.size  # a copy or two of the sinogram


@pytest.mark.parametrize("beam, at", [(op.Radon, 0.0), (op.FanBeam, 0.3)])
def test_offsets_can_be_batched_and_learned(rng, beam, at):
    """At offset 0 the first view runs through the pixels' centres, and has one-sided slopes."""
    x = rng.random((6, 6))

    def project(offset):
        options = {} if beam is op.Radon else {"source_distance": 20.0}
        return beam(x.shape, 5, 12, offset=offset, **options)(x)

    below, here = jax.vmap(project)(jnp.array([at - 1e-7, at]))
    assert_allclose(jax.jacfwd(project)(at), (here - below) / 1e-7, atol=1e-5)


def test_degrees_get_a_warning():
    with pytest.warns(UserWarning, match="radians"):
        op.Radon((4, 4), np.arange(90) * 2)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: op.FanBeam((64, 64), 9, source_distance=40.0), "source is inside the volume"),
        (lambda: op.FanBeam((4, 4), 9, source_distance=9.0, detector_distance=-1), "`detector_d"),
        (lambda: op.ConeBeam((4, 4), 9, source_distance=9.0), "`FanBeam` takes an image"),
        (lambda: op.Radon((4, 4, 4), 9, 7), r"\(rows, columns\) for a volume"),
        (lambda: op.Radon((4, 4), 9, spacing=(1, 0)), "`spacing` must be a positive length"),
        (lambda: op.Radon((4, 4), 9, 7, spacing=1e-3, offset=2.0), "no ray meets"),
        (lambda: op.Radon((4, 4), 9, 7).fbp(np.ones((9, 7)), "sharp"), "`window`"),
        (lambda: op.Radon((4, 4), 9, 7).fbp(np.ones((7, 9))), "axes are swapped"),
        (lambda: fn.LeastSquares(op.Radon((4, 4), 9, 7), np.ones((7, 9))), "axes are swapped"),
        (lambda: afba.Problem(g=fn.Poisson(np.ones((7, 9))), L=op.Radon((4, 4), 9, 7)), "swapped"),
    ],
)
def test_an_impossible_scan_names_its_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()
