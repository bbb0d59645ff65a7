"""A layer's `solver_args`: those of `solve`, and those written for the solvers of cvxpylayers."""

import warnings
from collections.abc import Mapping
from typing import Any

_OWN = "method", "rtol", "atol", "max_steps", "adjoint", "throw", "progress", "history"

# Of SCS, ECOS and Clarabel. Where several stand for one option, the least counts.
_TRANSLATED = {
    "rtol": ("eps", "eps_rel", "reltol", "feastol", "tol_gap_rel", "tol_feas"),
    "atol": ("eps_abs", "abstol", "tol_gap_abs"),
    "max_steps": ("max_iters", "max_iter"),
}
_IGNORED = """
    solve_method mode n_jobs_forward n_jobs_backward verbose warm_start
    acceleration_interval acceleration_lookback adaptive_scale alpha eps_infeas gpu linear_solver
    log_csv_filename mkl normalize rho_x scale time_limit_secs use_indirect write_data_filename
    abstol_inacc feastol_inacc nitref reltol_inacc
    direct_kkt_solver direct_solve_method linesearch_backtrack_step max_step_fraction max_threads
    min_switch_step_length min_terminate_step_length presolve_enable input_sparse_dropzeros
    time_limit tol_infeas_abs tol_infeas_rel tol_ktratio
""".split()  # noqa: SIM905
_IGNORED_FAMILIES = (
    "chordal_decomposition_",
    "dynamic_regularization_",
    "equilibrate_",
    "iterative_refinement_",
    "reduced_tol_",
    "static_regularization_",
)


def checked(given: Mapping[str, Any] | None) -> dict[str, Any]:
    """`given` as options of `solve`."""
    given = dict(given or {})
    options = {}
    for own, names in _TRANSLATED.items():
        if values := [given.pop(name) for name in names if name in given]:
            options[own] = min(values)
    ignored = {name for name in given if name in _IGNORED or name.startswith(_IGNORED_FAMILIES)}
    if unknown := set(given) - ignored - set(_OWN):
        raise ValueError(f"`solver_args` has no option `{min(unknown)}`. It takes {_OWN}.")
    if ignored:
        warnings.warn(
            f"`solver_args` of other solvers are ignored: {sorted(ignored)}", stacklevel=3
        )
    return options | {name: given[name] for name in given.keys() - ignored}
