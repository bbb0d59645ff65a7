"""Solve LPs and QPs from MPS and MAT files beside other solvers, and draw a performance profile.

A solver's time is that of a first call, compilation included, at the loosest tolerance whose
objective error and relative violation are within 1e-4. Results are kept in out/bench/programs.
With --warm, the LPs are instead timed warm beside PDLP, and nothing is kept.
"""

import argparse
import functools
import json
import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from bench import peers
from bench.programs import files, reference, warm
from bench.programs.solvers import OURS, SECONDS, SOLVERS, TARGET, TOLERANCES

OUT = peers.OUT / "programs"


def first_call(solver, path, task, tolerance, again):
    """In a process of its own, so that no other call has compiled any of it."""
    kept = OUT / f"{path.name}.{solver}.{tolerance:g}.json"
    if again or not kept.exists():
        (file := OUT / f"{path.name}.pickle").write_bytes(pickle.dumps(task))
        script = "-m", "bench.programs.solvers", solver, file, str(tolerance)
        try:
            output = peers.call("solve", [peers.python(SOLVERS[solver][1]), *script], SECONDS)
            kept.write_text(output.splitlines()[-1])
        except peers.Failure as failure:
            kept.write_text(json.dumps({"status": str(failure)}))
    return json.loads(kept.read_text())


def time_to_target(call):
    for found in map(call, TOLERANCES):
        if "error" not in found:
            break
        if found["error"] <= TARGET:
            return found["seconds"]
    return np.inf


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


def sort_out(paths):
    """The programs among files and in folders, and the optima in the other files."""
    programs, optima = [], {}
    for path in paths:
        if path.is_dir():
            programs += sorted(p for p in path.iterdir() if p.name.endswith(files.SUFFIXES))
        elif not path.exists():
            raise ValueError(f"{path} does not exist.")
        elif path.name.endswith(files.SUFFIXES):
            programs.append(path)
        else:
            optima |= files.read_optima(path)
    if not programs:
        raise ValueError(f"No file ends in {', '.join(files.SUFFIXES)}.")
    return programs, optima


def with_optima(programs, optima):
    for path, program in programs.items():
        name = files.name_of(path)
        try:
            yield path, program, optima[name] if name in optima else reference.optimum(program)
        except peers.Failure as failure:
            print(f"{name} is left out: {failure}. Give its optimum in a CSV file.", flush=True)


def warm_calls(programs, optima, accuracy):
    for path in [path for path, program in programs.items() if program.P is not None]:
        print(f"{files.name_of(path)} is left out: it is no LP.\n")
    linear = {path: program for path, program in programs.items() if program.P is None}
    for path, program, optimum in with_optima(linear, optima):
        if np.isnan(optimum):
            print(f"{files.name_of(path)} is left out: it is infeasible.\n")
        else:
            print(warm.table(files.name_of(path), program, optimum, accuracy), flush=True)


def first_calls(programs, optima, solvers, again):
    OUT.mkdir(parents=True, exist_ok=True)
    times, verdicts = {solver: [] for solver in solvers}, []
    for path, program, optimum in with_optima(programs, optima):
        row = [f"{files.name_of(path):10}"]
        for solver in solvers:
            call = functools.partial(first_call, solver, path, (program, optimum), again=again)
            call = functools.cache(call)  # the verdict may ask for a tolerance already tried
            if np.isfinite(optimum):
                times[solver].append(time_to_target(call))
                row.append(f"{solver} {times[solver][-1]:6.2f} s")
            if solver == OURS:
                found = call(1e-6)
                verdicts.append(verdict(found, optimum))
                row.append(f"{verdicts[-1]:6} {found['status']:18}")
        print(*row, sep="  ", flush=True)
    print(*(f"{verdicts.count(kind)} {kind}" for kind in sorted(set(verdicts))), sep=", ")
    if all(times.values()):
        summarise({solver: np.array(seconds) for solver, seconds in times.items()})


def main():
    parser = argparse.ArgumentParser("python -m bench.programs", description=__doc__)
    parser.add_argument(
        "paths",
        type=Path,
        nargs="+",
        help="programs, folders of them, and any CSV file of optima with `name` and `objective`; "
        "without a row, the optimum comes from HiGHS, or for a QP from Clarabel",
    )
    parser.add_argument("--every", type=int, default=1, help="take every K-th file")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--only", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    mode.add_argument(
        "--warm",
        type=float,
        metavar="ERROR",
        help="time the plain call on each LP, with its compilation apart, and PDLP to this error",
    )
    parser.add_argument("--again", action="store_true", help="ignore kept results")
    arguments = parser.parse_args()
    if arguments.warm is not None and not 0 < arguments.warm < 1:
        parser.error("--warm takes an error between 0 and 1, such as 1e-6")
    try:
        paths, optima = sort_out(arguments.paths)
        programs = {path: files.read(path) for path in paths[:: arguments.every]}
    except ValueError as error:
        parser.error(str(error))
    if arguments.warm is None:
        first_calls(programs, optima, arguments.only, arguments.again)
    else:
        warm_calls(programs, optima, arguments.warm)


if __name__ == "__main__":
    main()
