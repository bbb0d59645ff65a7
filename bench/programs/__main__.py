"""Solve folders of LPs and QPs beside other solvers, and draw a performance profile.

A solver's time is that of a first call, compilation included, at the loosest tolerance whose
objective error and relative violation are within 1e-4. Results are kept in out/bench/programs.
"""

import argparse
import json
import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from bench import peers
from bench.programs import files
from bench.programs.solvers import OURS, SECONDS, SOLVERS, TARGET

OUT = peers.OUT / "programs"


def result(solver, path, optimum, again):
    kept, task = OUT / f"{path.name}.{solver}.json", OUT / f"{path.name}.pickle"
    if again or not kept.exists():
        task.write_bytes(pickle.dumps((files.read(path), optimum)))
        command = [peers.python(SOLVERS[solver][1]), "-m", "bench.programs.solvers", solver, task]
        try:
            kept.write_text(peers.call("solve", command, SECONDS).splitlines()[-1])
        except peers.Failure as failure:
            kept.write_text(json.dumps({"seconds": None, "status": str(failure)}))
    return json.loads(kept.read_text())


def verdict(found, optimum):
    """How our solve at rtol = atol = 1e-6 fared."""
    status = found["status"].split()[0]
    if np.isnan(optimum):
        return {"primal_infeasible": "proved", "converged": "FALSE CLAIM"}.get(status, "missed")
    if found.get("error", np.inf) <= TARGET:
        return "solved"
    return "FALSE CLAIM" if status == "converged" or "infeasible" in status else "missed"


def summarise(times):
    print(f"\n| Solver | Reached 1e-4 | Geometric mean, a miss as {SECONDS} s |\n|---|---|---|")
    figure, axis = plt.subplots(figsize=(6, 3.6), layout="constrained")
    best = np.minimum(np.min(list(times.values()), axis=0), SECONDS)
    for solver, seconds in times.items():
        mean = np.exp(np.mean(np.log(np.minimum(seconds, SECONDS))))
        print(f"| {solver} | {np.isfinite(seconds).sum()} of {len(seconds)} | {mean:.2f} s |")
        ratios = np.geomspace(1, 1e4, 200)
        axis.plot(ratios, np.mean(seconds / best <= ratios[:, None], axis=1), label=solver)
    axis.set(xscale="log", xlabel="time over the fastest solver's", ylabel="share solved")
    axis.legend()
    figure.savefig(OUT / "profile.png", dpi=100)


def main():
    parser = argparse.ArgumentParser("python -m bench.programs", description=__doc__)
    parser.add_argument("optima", type=Path, help="a CSV file with `name` and `objective`")
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--every", type=int, default=1, help="take every K-th file")
    parser.add_argument("--only", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--again", action="store_true", help="ignore kept results")
    arguments = parser.parse_args()
    optima = files.read_optima(arguments.optima)
    paths = [path for folder in arguments.folders for path in sorted(folder.iterdir())]
    paths = [path for path in paths if path.name.endswith(files.SUFFIXES)][:: arguments.every]
    names = [path.name.removesuffix(".gz").rsplit(".", 1)[0] for path in paths]
    if unknown := sorted(set(names) - set(optima)):
        parser.error(f"{arguments.optima} has no row for {', '.join(unknown)}")
    OUT.mkdir(parents=True, exist_ok=True)

    times, verdicts = {solver: [] for solver in arguments.only}, []
    for name, path in zip(names, paths, strict=True):
        row = [f"{name:10}"]
        for solver in arguments.only:
            found = result(solver, path, optima[name], arguments.again)
            if np.isfinite(optima[name]):
                times[solver].append(found["seconds"] or np.inf)
                row.append(f"{solver} {times[solver][-1]:6.2f} s")
            if solver == OURS:
                verdicts.append(verdict(found, optima[name]))
                row.append(f"{verdicts[-1]:6} {found['status']:18}")
        print(*row, sep="  ", flush=True)
    print(*(f"{verdicts.count(kind)} {kind}" for kind in sorted(set(verdicts))), sep=", ")
    if all(times.values()):
        summarise({solver: np.array(seconds) for solver, seconds in times.items()})


if __name__ == "__main__":
    main()
