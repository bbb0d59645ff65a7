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


def scanner(name, angles, **extras):
    beam, rank = BEAMS[name]
    options = {} if beam is op.Radon else {"source_distance": SOURCE, "detector_distance": BEYOND}
    options |= {"spacing": SPACING[-rank:], "detector_spacing": PITCH[1 - rank :], "offset": OFFSET}
    return beam(SHAPE[-rank:], angles, DETECTORS[1 - rank :], **options | extras)


def centred(count, spacing):
    return (np.arange(count) - (count - 1) / 2) * spacing


def ellipsoid(rank):
    """The share of each voxel that lies inside. Row 0 is at the top."""
    axes = [centred(3 * n, h / 3) * s for n, h, s in zip(SHAPE, SPACING, (1, -1, 1), strict=True)]
    squares = [((a - c) / r) ** 2 for a, c, r in zip(axes, CENTRE, RADII, strict=True)]
    inside = sum(np.ix_(*squares[-rank:])) < 1
    return inside.reshape([k for n in SHAPE[-rank:] for k in (n, 3)]).mean((1, 3, 5)[:rank])


def chords(name, angles, offset=OFFSET, heights=0.0, curved=False):
    beam, rank = BEAMS[name]
    angle, offset, height = (np.reshape(a, (-1, 1, 1, 1)) for a in (angles, offset, heights))
    side, ahead = (
        np.concatenate([0 * angle, y, x], -1)
        for y, x in [(np.sin(angle), np.cos(angle)), (np.cos(angle), -np.sin(angle))]
    )
    v, u = map(centred, DETECTORS, PITCH)
    u, far, up = u[:, None], SOURCE + BEYOND, np.array([1, 0, 0])
    u, forward = (far * np.sin(u / far), far * np.cos(u / far)) if curved else (u, far)
    way = u * side + forward * ahead + v[:, None, None] * up
    cell = way - offset * side - SOURCE * ahead + height * up
    way = ahead + 0 * cell if beam is op.Radon else way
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


@pytest.mark.parametrize(
    "name, kinds",
    [
        ("parallel", ["offset"]),
        ("fan", ["curved"]),
        ("cone", ["heights"]),
        ("cone", ["offset", "heights", "curved"]),
    ],
)
def test_other_scans_give_the_chords(name, kinds):
    angles = np.array([0, 0.4, np.pi / 4, np.pi / 2, 2.0, 3.6, 9.5])
    extras = {"offset": 3 * np.cos(5 * angles), "heights": angles - 4, "curved": True}
    extras = {kind: extras[kind] for kind in kinds}
    exact = chords(name, angles, **extras)
    found = scanner(name, angles, **extras)(ellipsoid(BEAMS[name][1]))
    assert np.linalg.norm(found - exact) < 0.035 * np.linalg.norm(exact)
    assert_allclose(found[exact > 10], exact[exact > 10], rtol=0.05)


def test_a_wide_arc_sees_a_disc_as_its_angles_say():
    """A ray at the fan angle γ passes the axis at a distance of R sin γ."""
    radius = np.hypot(*np.ix_(*2 * [centred(96, 0.25)]))
    A = op.FanBeam(
        radius.shape, 90, 100, source_distance=18.0, spacing=0.25, detector_spacing=0.3, curved=True
    )
    exact = 2 * np.sqrt(np.maximum(11**2 - (18 * np.sin(centred(100, 0.3) / 18)) ** 2, 0))
    sinogram = A(np.clip((11 - radius) / 0.25 + 0.5, 0, 1))
    assert_allclose(sinogram[:, exact > 14], np.tile(exact[exact > 14], (90, 1)), rtol=0.01)
    assert_allclose(A.fbp(np.tile(exact, (90, 1)), "hann")[radius < 9], 1, atol=0.01)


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


@pytest.mark.parametrize("name", ["parallel", "fan", "cone"])
@pytest.mark.parametrize("arc", [240, 360])
def test_back_projection_follows_a_wandering_axis_and_a_curved_detector(rng, name, arc):
    angles, truth = np.radians(np.r_[0:arc:2]), ellipsoid(BEAMS[name][1])
    extras = {"offset": 3 * np.sin(2 * angles) + rng.uniform(-0.3, 0.3, len(angles))}
    extras |= {} if name == "parallel" else {"curved": True}
    sinogram = chords(name, angles, **extras)
    found = np.asarray(scanner(name, angles, **extras).fbp(sinogram, "shepp-logan"))
    plain = np.asarray(scanner(name, angles).fbp(chords(name, angles), "shepp-logan"))
    assert abs(np.median(found[truth == 1]) - 1) < 0.015
    assert np.abs(found[truth == 1] - 1).mean() < 1.2 * np.abs(plain[truth == 1] - 1).mean()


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
    "near arc": op.ConeBeam((3, 4, 5), 8, (9, 9), source_distance=3.3, curved=True),
    "long helix": op.ConeBeam(
        (40, 4, 5),
        np.arange(30) * np.pi / 4.5,
        (3, 9),
        source_distance=4.0,
        heights=np.linspace(-24, 24, 30),
        offset=np.cos(np.arange(30)),
        curved=True,
    ),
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


def test_blocks_of_a_helix_keep_their_heights_and_offsets(rng):
    heights, offset = np.linspace(-5, 5, 64), rng.uniform(-0.5, 0.5, 64)
    options = {"source_distance": 12.0, "heights": heights, "offset": offset}
    A, x = (
        op.ConeBeam((8, 3, 3), np.arange(64) * np.pi / 8, (4, 7), **options),
        rng.random((8, 3, 3)),
    )
    problem = afba.Problem(f=fn.NonNegative(), h=fn.LeastSquares(A, A(x)))
    assert_allclose(afba.solve(problem, afba.Randomized(8)).x, x, atol=1e-3)


def test_heights_can_be_learned(rng):
    x, weights, heights = rng.random((12, 3, 3)), rng.random((5, 2, 6)), rng.uniform(-4, 4, 5)

    def loss(heights):
        A = op.ConeBeam(x.shape, 5, (2, 6), source_distance=9.0, heights=heights)
        return jnp.sum(A(x) * weights) + jnp.sum(A.adjoint(weights) * x**2)

    ups, downs = (jax.vmap(loss)(heights + side * 1e-6 * np.eye(5)) for side in (1, -1))
    assert_allclose(jax.grad(loss)(heights), (ups - downs) / 2e-6, atol=1e-6)


def test_the_views_in_flight_follow_the_platform_that_is_lowered_for():
    A = op.ConeBeam((8, 8, 8), 64, (128, 128), source_distance=80.0)
    traced = jax.jit(A.__call__).trace(A.domain)
    cpu, cuda = (traced.lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "cuda"))
    assert "<8x8x128x128x" in cpu and "<8x8x128x128x" not in cuda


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
        (lambda: op.Radon((4, 4), 9, offset=np.zeros(8)), "one for each of 9 views"),
        (lambda: op.FanBeam((4, 4), 9, source_distance=9.0, heights=1.0), "needs a volume"),
        (lambda: op.FanBeam((4, 4), 9, 40, source_distance=9.0, curved=True), "spans 255°"),
        (lambda: EXTREMES["long helix"].fbp(np.ones((30, 3, 9))), "helical"),
        (lambda: op.Radon((4, 4), 9, 7).fbp(np.ones((7, 9))), "axes are swapped"),
        (lambda: fn.LeastSquares(op.Radon((4, 4), 9, 7), np.ones((7, 9))), "axes are swapped"),
        (lambda: afba.Problem(g=fn.Poisson(np.ones((7, 9))), L=op.Radon((4, 4), 9, 7)), "swapped"),
    ],
)
def test_an_impossible_scan_names_its_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()
