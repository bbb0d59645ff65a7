"""Random problems in wild units: is every `converged` answer right?

Each problem is drawn and solved in units near 1, by SciPy or from a planted optimality condition.
Its rows, columns, objective and start are then scaled over up to twelve orders of magnitude, by
powers of two, which changes no digit. `python -m bench.trust [CASES [FIRST_SEED]]` prints a table.
"""

import argparse
import collections
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize
import scipy.special

import afba_jax as afba
from afba_jax import functions as fn

ROWS, COLUMNS, PRICES = 20, 12, 5
TOLERATED = {np.float32: 2e-3, np.float64: 2e-5}  # twenty default tolerances


class Draw(NamedTuple):
    data: tuple
    start: tuple
    error: Callable
    solution: tuple


def rounded(values):
    return np.asarray(values, np.float32).astype(float)


def units(rng, size=None):
    """Powers of two, spread over 0, 4, 8 or 12 orders of magnitude."""
    spread = rng.choice([0, 7, 13, 20])
    return 2.0 ** rng.integers(-spread, spread + 1, size)


def start(rng, unit):
    """Zero, or a random point of any size."""
    size = rng.integers(2) * 10 ** rng.uniform(-6, 6)
    return rounded(size * rng.normal(size=len(unit))) * unit


def fit(rng, loss):
    """An L1-penalised fit with weighted rows, and correlated columns that are not centred."""
    A = rng.normal(size=(ROWS, COLUMNS)) + 10 ** rng.uniform(-1, 1) * rng.normal(size=(ROWS, 1))
    A = rounded(A + rng.integers(2) * 10 ** rng.uniform(-1, 1.5))
    b = A @ (rng.normal(size=COLUMNS) * (rng.permutation(COLUMNS) <= rng.integers(COLUMNS)))
    b = rounded(b + 10 ** rng.uniform(-3, 0) * b.std() * rng.normal(size=ROWS))
    b = b if loss is squares else np.where(b > np.median(b), 1.0, -1.0)
    rows, columns, cost = units(rng, ROWS), units(rng, COLUMNS), units(rng)
    rows /= rows.max()
    slope = np.abs(A.T @ (rows * loss(0 * b, b)[1])).max()
    weights = rounded(slope * 10 ** rng.uniform(-4, 0) * rng.uniform(0.5, 1, COLUMNS))

    def objective(x):
        return rows @ loss(A @ x, b)[0] + weights @ np.abs(x)

    # Proximal Newton steps on x = p − n, each a nonnegative least-squares problem.
    both, parts = np.c_[A, -A], np.zeros(2 * COLUMNS)
    for _ in range(60):
        _, slopes, curvatures = loss(both @ parts, b)
        hessian = both.T @ ((rows * curvatures)[:, None] * both)
        root = np.linalg.cholesky(
            hessian + 1e-13 * (slope + hessian.trace()) * np.eye(len(parts))
        ).T
        gradient = both.T @ (rows * slopes) + np.tile(weights, 2)
        target = root @ parts - np.linalg.solve(root.T, gradient)
        move = scipy.optimize.nnls(root, target, maxiter=10_000)[0] - parts
        tries = [parts + move / 4**k for k in range(12)] + [parts]
        values = [objective(p[:COLUMNS] - p[COLUMNS:]) for p in tries]
        if min(values) >= values[-1]:
            break
        parts = tries[np.argmin(values)]
    optimum = min(values)
    size = optimum + 1e-3 * objective(np.zeros(COLUMNS))
    data = A * columns, b, cost * rows, cost * weights * columns
    return Draw(
        data,
        (start(rng, 1 / columns), None),
        lambda x: abs(objective(x * columns) - optimum) / size,
        ((parts[:COLUMNS] - parts[COLUMNS:]) / columns, None),
    )


def squares(image, b):
    """A loss, with its first and second derivatives."""
    return (image - b) ** 2 / 2, image - b, np.ones_like(b)


def logistic(image, labels):
    wrong = scipy.special.expit(-labels * image)
    return np.logaddexp(0, -labels * image), -labels * wrong, wrong * (1 - wrong)


def binary_fractions(rng, *shape):
    """Short ones, which keep a planted solution exact in float32."""
    return np.round(16 * rng.normal(size=shape)) / 16


def planted(rng, point):
    """Bounds around `point`, and a multiplier that is optimal there."""
    side = rng.choice([-1, 0, 0, 1], len(point))
    room = np.where(rng.random((2, len(point))) < 0.3, np.inf, rng.exponential(size=len(point)))
    room *= 10.0 ** rng.choice([0, 0, 0, 3, 6], room.shape)
    is_equality = (side != 0) & (rng.random(len(point)) < 0.3)
    below, above = np.where([side < 0, side > 0] | is_equality, 0, room)
    return point - below, point + above, side * rng.integers(1, 32, len(point)) / 16


def program(rng, curved):
    """An LP or QP with bounds, ranges and equalities, some of them idle and some far away."""
    fractions = functools.partial(binary_fractions, rng)
    A = fractions(ROWS // 2, COLUMNS) * (rng.random((ROWS // 2, COLUMNS)) < rng.uniform(0.3, 1))
    root = curved * fractions(COLUMNS, COLUMNS) * (rng.random((COLUMNS, 1)) < rng.uniform(0.3, 1))
    P, x = root.T @ root, fractions(COLUMNS) * (rng.random(COLUMNS) < 0.8)
    (lower, upper, y), (x_lower, x_upper, u) = planted(rng, A @ x), planted(rng, x)
    lower, upper, x_lower, x_upper = map(rounded, (lower, upper, x_lower, x_upper))
    q = -(P @ x + A.T @ y + u)
    optimum = x @ P @ x / 2 + q @ x
    size = abs(optimum) + 0.1 * np.abs(q) @ np.abs(x)

    def error(found):
        image = A @ found
        violation = np.abs(image - np.clip(image, lower, upper)).max()
        reach = np.max(np.abs(A) @ np.maximum(np.abs(found), np.abs(x)))
        return max(abs(found @ P @ found / 2 + q @ found - optimum) / size, violation / reach)

    return in_wild_units(rng, (A, lower, upper, P, q, x_lower, x_upper), error, x, y)


def at_rest(rng):
    """A projection of a feasible point, or an exact fit as a modelling tool poses it.

    The multipliers or the objective vanish at the solution, and in one of four all data do.
    """
    fractions, kind = functools.partial(binary_fractions, rng), rng.integers(3)
    x, A = fractions(COLUMNS) * (rng.random() < 0.75), np.zeros((ROWS // 2, COLUMNS))
    P, q, room = np.eye(COLUMNS), np.zeros(COLUMNS), np.zeros((2, len(A)))
    if kind == 0:
        A, root = fractions(*A.shape), np.eye(COLUMNS) + fractions(COLUMNS, COLUMNS) / 8
        P, room = root.T @ root, rng.choice([0, 1, 1, np.inf], room.shape)
        q = -P @ x
    elif kind == 1:  # minimize ½‖t‖² with t = Bw − b
        x[4:], P[:4], A[:8] = 0, 0, np.c_[fractions(8, 4), -np.eye(8)]
    else:  # minimize Σt with ±(Bw − b) ≤ t
        x[2:], P[:7], q[2:7], room[0], B = 0, 0, 1, np.inf, fractions(5, 2)
        A[:, :7] = np.block([[B, -np.eye(5)], [-B, -np.eye(5)]])
    free = np.full(COLUMNS, np.inf)
    program = A, A @ x - room[0], A @ x + room[1], P, q, -free, free
    y = np.full(len(A), 0.5 * (kind == 2))
    return in_wild_units(rng, program, lambda z: np.abs(z - x).max() / max(*abs(x), 1), x, y)


def in_wild_units(rng, program, error, x, y):
    A, lower, upper, P, q, x_lower, x_upper = program
    rows, columns, cost = units(rng, len(A)), units(rng, COLUMNS), units(rng)
    objective = cost * P * np.outer(columns, columns), cost * q * columns
    constraints = A * np.outer(rows, columns), lower * rows, upper * rows
    data = *constraints, *objective, x_lower / columns, x_upper / columns
    starts = start(rng, 1 / columns), start(rng, cost / rows)
    return Draw(data, starts, lambda z: error(z * columns), (x / columns, cost * y / rows))


def equilibrium(rng, curved, prices=None):
    """0 ∈ N(z) + Mz + q + az³ on a box: the prices and quantities of an LP, or any monotone M."""
    fractions = functools.partial(binary_fractions, rng)
    S = np.triu(
        fractions(COLUMNS, COLUMNS) * (rng.random((COLUMNS, COLUMNS)) < rng.uniform(0.5, 1))
    )
    root = fractions(COLUMNS, COLUMNS) * (rng.random((COLUMNS, 1)) < rng.uniform(0, 1))
    is_price, is_program = (
        np.arange(COLUMNS) < (prices or rng.integers(1, 6)),
        prices or rng.random() < 0.5,
    )
    M = (S - S.T) * (is_price != is_price[:, None]) if is_program else S - S.T + root.T @ root / 4
    a = curved * abs(fractions(COLUMNS)) * (rng.random(COLUMNS) < 0.5)
    z = fractions(COLUMNS) * (rng.random(COLUMNS) < 0.8)
    lower, upper, u = planted(rng, z)
    lower, upper, q = map(rounded, (lower, upper, -(M @ z + a * z**3 + u)))

    def error(found):
        force = M @ found + a * found**3 + q
        terms = abs(M) @ np.maximum(abs(found), abs(z)) + abs(q)
        return np.abs(found - np.clip(found - force, lower, upper)).max() / terms.max()

    # One factor for all prices and its inverse for all quantities leaves an LP's M as it is.
    cost = units(rng)
    unit = units(rng, COLUMNS) if rng.integers(2) else units(rng) ** np.where(is_price, 1, -1)
    data = cost * M * np.outer(unit, unit), cost * q * unit, cost * a * unit, unit
    return Draw(
        (*data, lower / unit, upper / unit),
        (start(rng, 1 / unit), None),
        lambda found: error(found * unit),
        (z / unit, None),
    )


def saddle(rng):
    """The first kind, with z as a pair."""
    data, (z0, _), error, (z, _) = equilibrium(rng, curved=False, prices=PRICES)
    z0, z = (((v[:PRICES], v[PRICES:]), None) for v in (z0, z))
    return Draw(data, z0, lambda found: error(np.concatenate(found)), z)


def saddle_inclusion(M, q, _, __, lower, upper):
    sides = slice(PRICES), slice(PRICES, None)
    A = tuple(fn.Box(lower[side], upper[side]) + fn.Linear(q[side]) for side in sides)
    return afba.Inclusion(A, afba.monotone.Skew(-M[PRICES:, :PRICES]))


def linear_inclusion(M, q, _, __, lower, upper):
    return afba.Inclusion(fn.Box(lower, upper), M, fn.Linear(q))


def nonlinear_inclusion(M, q, a, unit, lower, upper):
    M = afba.monotone.Lipschitz(lambda z, M=M: M @ z + q + a * (unit * z) ** 3)
    return afba.Inclusion(fn.Box(lower, upper), M)


def lasso_problem(A, b, rows, weights):
    return afba.Problem(f=fn.L1(weights), h=fn.SmoothComposition(fn.SquaredL2(rows, b), A))


def split_lasso_problem(A, b, rows, weights):
    return afba.Problem(f=fn.L1(weights), g=fn.SquaredL2(rows, b), L=A)


def logistic_problem(A, labels, rows, weights):
    return afba.Problem(f=fn.L1(weights), h=fn.SmoothComposition(fn.Logistic(labels, rows), A))


def lp_problem(A, lower, upper, _, q, x_lower, x_upper):
    return afba.quadratic_program(None, q, A, lower, upper, x_lower, x_upper)


def qp_problem(A, lower, upper, P, q, x_lower, x_upper):
    return afba.quadratic_program(P, q, A, lower, upper, x_lower, x_upper)


def least_squares_problem(A, b, rows, weights):
    root = rows**0.5
    return afba.Problem(f=fn.L1(weights), h=fn.LeastSquares(root[:, None] * A, root * b))


def by_callable(build):
    """The same problem with its matrix hidden, so that nothing can read the scales off it."""
    return lambda A, *others: build(lambda x: A @ x, *others)


FAMILIES = {
    "lasso": (functools.partial(fit, loss=squares), least_squares_problem),
    "lasso, callable": (functools.partial(fit, loss=squares), by_callable(lasso_problem)),
    "lasso, loss in g": (functools.partial(fit, loss=squares), split_lasso_problem),
    "logistic": (functools.partial(fit, loss=logistic), logistic_problem),
    "LP": (functools.partial(program, curved=False), lp_problem),
    "LP, callable": (functools.partial(program, curved=False), by_callable(lp_problem)),
    "QP": (functools.partial(program, curved=True), qp_problem),
    "QP at rest": (at_rest, qp_problem),
    "saddle": (saddle, saddle_inclusion),
    "inclusion": (functools.partial(equilibrium, curved=False), linear_inclusion),
    "nonlinear inclusion": (functools.partial(equilibrium, curved=True), nonlinear_inclusion),
}


def trials(family, dtype, seeds, max_steps, from_solution=False):
    """The seed, status and true error of each solve."""
    draw, build = FAMILIES[family]

    @jax.jit
    def solve(data, x0, y0):
        return afba.solve(build(*data), x0=x0, y0=y0, max_steps=max_steps, throw=False)

    for seed in seeds:
        data, starts, error, exact = draw(np.random.default_rng(seed))
        starts = exact if from_solution else starts
        solution = solve(*jax.tree.map(lambda a: a.astype(dtype), (data, *starts)))
        with np.errstate(all="ignore"):
            yield seed, solution.status.name, error(jax.tree.map(np.float64, solution.x))


def main():
    parser = argparse.ArgumentParser("python -m bench.trust", description=__doc__)
    parser.add_argument("cases", type=int, nargs="?", default=500, help="for each row")
    parser.add_argument("first_seed", type=int, nargs="?", default=0)
    parser.add_argument("--only", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    seeds = range(options.first_seed, options.first_seed + options.cases)
    print("| Family | Precision | Statuses | Worst converged error | False, by seed |")
    print("|---|---|---|---|---|")
    for family, dtype in itertools.product(options.only, TOLERATED):
        found = list(trials(family, dtype, seeds, max_steps=20_000))
        counts = collections.Counter(status for _, status, _ in found).most_common()
        errors = {seed: error for seed, status, error in found if status == "converged"}
        false = [seed for seed, error in errors.items() if not error <= TOLERATED[dtype]]
        false += [seed for seed, status, _ in found if "infeasible" in status]
        tally, worst = ", ".join(f"{n} {status}" for status, n in counts), max(errors.values())
        print(f"| {family} | {dtype.__name__} | {tally} | {worst:.0e} | {false} |", flush=True)


if __name__ == "__main__":
    main()
