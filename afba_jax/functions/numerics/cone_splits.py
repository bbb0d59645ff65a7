"""Projections onto the cones of three entries that are not their own duals."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from afba_jax.base import tree
from afba_jax.base.internal import compiled_once
from afba_jax.functions.numerics.scalar import increasing_root, positive_root, safe_log


@compiled_once
def split_exponential(x: Array, w: Array) -> tuple[Array, Array]:
    """x = p + w·n for steps w with w₁ = 1: p is in the exponential cone, and n is normal to it.

    Off the cone and its polar, p = a · (ρ, 1, exp ρ) and n = b · (1, 1 − ρ, −exp −ρ) with a, b > 0.
    The first two entries give a and b, and the third then holds for one ρ between their zeros.
    """
    peak = jax.lax.stop_gradient(jnp.max(jnp.abs(x), -1, keepdims=True))
    (r, s, t), (_, ws, wt) = jnp.split(tree.safe_divide(x, peak), 3, -1), jnp.split(w, 3, -1)
    inside = (s > 0) & (t > 0) & (r <= s * (safe_log(t) - safe_log(s)))
    opposite = (r > 0) & (t < 0) & (s / ws <= r * (1 + safe_log(-t / wt) - safe_log(r)))
    # Beyond these ρ the surface is within rounding of a coordinate plane.
    far, middle = 4 - math.log(jnp.finfo(r.dtype).eps), jax.lax.stop_gradient(jnp.log(wt) / 2)
    least, most = jnp.minimum(middle, 0) - far, jnp.maximum(middle, 0) + far
    flat = ((r <= 0) & (r <= s * least)) | ((s <= 0) & (s / ws <= r * (1 - most)))
    r, s, t = (jnp.where(inside | opposite | flat, 1, entry) for entry in (r, s, t))

    def excess(rho: Array) -> Array:
        a, b, determinant = (rho - 1) * ws * r + s, r - rho * s, 1 + ws * rho * (rho - 1)
        third = a * jnp.exp(rho) - wt * b * jnp.exp(-rho) - t * determinant
        return third / (1 + ws * rho * rho)

    ends = (
        jnp.where(r > 0, 1 - tree.safe_divide(s, ws * r), least),
        jnp.where(s > 0, tree.safe_divide(r, s), most),
    )
    first, second = (jnp.clip(end, least - 1, most + 1) for end in ends)
    rho = increasing_root(excess, jnp.minimum(first, second), jnp.maximum(first, second))

    def onto_ray(point: Array, metric: Array, *entries: Array) -> Array:
        ray = jnp.concatenate(entries, -1)
        along, square = (jnp.sum(metric * ray * v, -1, keepdims=True) for v in (point, ray))
        return jnp.where(along < 0, 0, along / square) * ray

    # Scaled so that no exponential exceeds 1, the rays keep their derivatives from cancelling.
    up, down = jnp.exp(jnp.where(rho > 0, 0, rho)), jnp.exp(jnp.where(rho > 0, -rho, 0))
    kept, y = jnp.where(jnp.array([True, False, False]), x < 0, x > 0), x / w
    near = jnp.where(flat, jnp.where(kept, x, 0), onto_ray(x, 1 / w, rho * down, down, up))
    polar = jnp.where(flat, jnp.where(kept, 0, y), onto_ray(y, w, up, (1 - rho) * up, -down))
    return (
        jnp.where(inside, x, jnp.where(opposite, 0, near)),
        jnp.where(inside, 0, jnp.where(opposite, y, polar)),
    )


@compiled_once
def split_power(x: Array, alpha: Array) -> tuple[Array, Array]:
    """The projections of x = (u, v, w) onto the power cone and onto its polar.

    Off both, they share |w| out as r + s. The first is (ū, v̄, ±r) with ū(ū − u) = αrs and
    v̄(v̄ − v) = (1 − α)rs, and lies on the surface for one t = log(r/s).
    """
    peak = jax.lax.stop_gradient(jnp.max(jnp.abs(x), -1, keepdims=True))
    unit, eps = tree.safe_divide(x, peak), float(jnp.finfo(x.dtype).eps)
    uv, w = unit[..., :2], unit[..., 2:]
    powers = jnp.concatenate([alpha, 1 - alpha], -1)

    def holds(uv: Array) -> Array:
        mean = jnp.exp(jnp.sum(powers * safe_log(uv), -1, keepdims=True))
        return jnp.all(uv > 0, -1, keepdims=True) & (abs(w) <= mean)

    inside, opposite, flat = holds(uv), holds(-uv / powers), abs(w) <= eps
    is_plain = inside | opposite | flat
    uv, size = jnp.where(is_plain, 0.5, uv), jnp.where(is_plain, 1, abs(w))

    def log_products(t: Array) -> Array:
        return jnp.log(powers * size**2) + jax.nn.log_sigmoid(t) + jax.nn.log_sigmoid(-t)

    def excess(t: Array) -> Array:
        larger = jnp.log(positive_root(abs(uv), jnp.exp(log_products(t))))
        logs = jnp.where(uv >= 0, larger, log_products(t) - larger)
        return jnp.log(size) + jax.nn.log_sigmoid(t) - jnp.sum(powers * logs, -1, keepdims=True)

    far = jnp.full_like(size, -2 * math.log(eps))  # beyond it, √(rs) is under a rounding unit
    t = increasing_root(excess, -far, far)

    def part(sign: int, is_whole: Array, is_nil: Array) -> Array:
        ends = sign * positive_root(sign * uv, jnp.exp(log_products(t)))
        curved = peak * jnp.concatenate([ends, w * jax.nn.sigmoid(sign * t)], -1)
        kept = jnp.where(jnp.arange(3) < 2, sign * x > 0, sign < 0)
        plain = jnp.where(is_whole | (kept & ~is_nil), x, 0)
        return jnp.where(is_plain, plain, curved)

    return part(1, inside, opposite), part(-1, opposite, inside)
