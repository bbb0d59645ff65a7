"""TV denoising of several photographs: our default call, and scikit-image to the same objective.

We run `solve(problem, throw=False)` under `jit`, in float32. scikit-image stops at the cheapest
step count that does as well, or once a run takes `--seconds`, which makes its time a lower bound.
Errors are against a dual bound on the optimum, so they are never too low.
"""

import argparse
import json
import sys

import numpy as np

from bench import imaging, report
from bench.cases import DEFAULT, STEPS, denoising
from bench.peers import Failure, call, python
from bench.worker import best_time, search, timed

NAMES = "camera", "astronaut", "coffee", "chelsea", "coins", "moon", "brick"  # all ship offline
PEER = "scikit-image"


def noisy(name):
    """The data is float32, held in float64 for the objective."""
    clean = imaging.photograph(name)
    noise = denoising.NOISE * np.random.default_rng(0).normal(size=clean.shape)
    return {"noisy": (clean + noise).astype(denoising.DTYPE).astype(float)}


def warm(setup, d, effort):
    run = setup({"noisy": d["noisy"].astype(denoising.DTYPE)})
    run(effort)
    return run


def ours(d):
    """The warm time, the objective that it reaches, and a lower bound on the optimum."""
    import afba_jax as afba

    seconds, x = best_time(warm(denoising.ours, d, None), None)
    problem = denoising.problem(d["noisy"].astype(denoising.DTYPE))
    y = afba.solve(problem, rtol=0, max_steps=2000, throw=False).y
    return seconds, denoising.objective(d, np.asarray(x, float)), denoising.lower_bound(d, y)


def peer(name, goal, cap):
    d = noisy(name)
    run = warm(denoising.scikit_image, d, STEPS[0])

    def trial(steps):
        seconds, x = timed(run, steps)
        excess = denoising.objective(d, x.astype(float)) - goal
        return {"effort": steps, "seconds": seconds, "error": excess}

    steps, curve = search(trial, STEPS, 0, cap)
    found = next(point for point in curve if point["effort"] == steps)
    if found["seconds"] < 1:  # a longer run averages out its own noise
        found["seconds"] = best_time(run, steps)[0]
    return found


def compare(name, cap):
    """The table's row, the ratio of the times, and whether the peer did as well."""
    print(name, file=sys.stderr)
    d = noisy(name)
    seconds, goal, optimum = ours(d)
    command = [python(PEER), "-m", "bench.photographs", "--peer", json.dumps([name, goal, cap])]
    r = json.loads(call("run", command, timeout=60 + 30 * cap))
    ratio, reached = r["seconds"] / seconds, r["error"] <= 0
    bound = "" if reached else "> "
    row = [
        f"{name}, {'×'.join(map(str, d['noisy'].shape))}",
        report.duration(seconds),
        f"{goal / optimum - 1:.1e}",
        bound + report.duration(r["seconds"]),
        f"{r['effort']:,}",
        f"{(goal + r['error']) / optimum - 1:.1e}",
        f"{bound}{ratio:,.1f}",
    ]
    return row, ratio, reached


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.photographs", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="PHOTOGRAPH", help=", ".join(NAMES))
    parser.add_argument("--seconds", type=float, default=15, help="the cap on a run of the peer")
    parser.add_argument("--peer", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.peer:
        print(json.dumps(peer(*options.peer)))
        return
    if unknown := set(options.names) - set(NAMES):
        parser.error(f"unknown {sorted(unknown)}: choose from {sorted(NAMES)}")
    try:
        results = [compare(name, options.seconds) for name in options.names or NAMES]
    except Failure as failure:
        sys.exit(f"{PEER} {failure}")
    rows, ratios, reached = zip(*results, strict=True)
    # The median is only a lower bound if a longer run of the peer could raise it.
    median, highest = np.median(ratios), np.median(np.where(reached, ratios, np.inf))
    last = ["Median", *[""] * 5, f"{'> ' if highest > median else ''}{median:,.1f}"]
    header = ["Photograph", DEFAULT, "Error", PEER, "Steps", "Error", "Ratio"]
    print(report.table("TV denoising, float32, to the same objective", header, [*rows, last]))


if __name__ == "__main__":
    main()
