"""Default solves of a folder of LPs (.mps, .mps.gz) and QPs (.mat) against known optima.

Usage: python bench/programs.py FOLDER OPTIMA_CSV [--every K]

The CSV has the columns `name` and `objective`, NaN for an infeasible problem. A problem counts as
solved if its objective and its relative violation are within 1e-4. MPS files need `highspy`.
"""

import argparse
import csv
import time
from pathlib import Path

import jax
import numpy as np
import scipy.io
import scipy.sparse

import afba_jax as afba


def read(path):
    """The arguments of `quadratic_program`, and the objective's constant."""
    if path.suffix == ".mat":
        data = scipy.io.loadmat(path)
        q, r, lower, upper = (data[key].astype(float).ravel() for key in "qrlu")
        rows = len(lower) - len(q)  # the last rows bound the variables
        A = scipy.sparse.csr_array(data["A"].astype(float))[:rows]
        bounds = lower[:rows], upper[:rows], lower[rows:], upper[rows:]
        return (data["P"].astype(float), q, A, *bounds), r[0]
    import highspy

    reader = highspy.Highs()
    reader.silent()
    reader.readModel(str(path))
    lp = reader.getLp()
    entries = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
    A = scipy.sparse.csc_array(entries, shape=(lp.num_row_, lp.num_col_))
    bounds = map(np.array, (lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_))
    return (None, np.array(lp.col_cost_), A, *bounds), lp.offset_


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("optima", type=Path)
    parser.add_argument("--every", type=int, default=1, help="take every K-th file")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    table = csv.DictReader(arguments.optima.read_text("utf-8-sig").splitlines())
    optima = {row["name"]: float(row["objective"]) for row in table}
    outcomes = []
    for path in sorted(arguments.folder.iterdir())[:: arguments.every]:
        data, constant = read(path)
        started = time.perf_counter()
        problem = afba.quadratic_program(*data)
        solution = afba.solve(problem, rtol=1e-6, atol=1e-6, max_steps=200_000, throw=False)
        seconds, optimum = time.perf_counter() - started, optima[path.name.split(".")[0]]
        image = data[2] @ np.asarray(solution.x)
        violation = abs(image - np.clip(image, *data[3:5])).max() / (1 + abs(image).max())
        error = abs(solution.objective + constant - optimum) / (1 + abs(optimum))
        detected = np.isnan(optimum) and solution.status == afba.Status.primal_infeasible
        outcomes.append(detected or max(error, violation) <= 1e-4)
        print(
            f"{path.name:18} {solution.status!s:18} {solution.steps:7} steps {seconds:5.1f} s  "
            f"error {error:.0e}  violation {violation:.0e}  {'' if outcomes[-1] else 'missed'}",
            flush=True,
        )
    print(f"{sum(map(bool, outcomes))} of {len(outcomes)} solved or proved infeasible")


if __name__ == "__main__":
    main()
