import numpy as np
import pytest
import scipy.io
from scipy import sparse

from bench.programs import files, reference, solvers, warm
from bench.programs.__main__ import sort_out, time_to_target, with_optima

# x₀ + 2x₁ + 5 with x₀ + x₁ = 3, x₀ ≤ 1 and x₁ ≥ 0 is least at (1, 2).
LP = {
    "A": sparse.csc_array([[1.0, 1.0]]),
    "b": np.array([[3]], np.uint8),
    "c": np.array([[1], [2]], np.uint8),
    "lo": sparse.csc_array([[-1e20], [0.0]]),
    "hi": [[1.0], [np.inf]],
    "z0": 5,
}
# x₀² + x₁² + 1 with x₀ + x₁ ≥ 3 and x₀ ≤ 1 is least there too.
QP = {
    "P": 2 * sparse.eye_array(2, format="csc"),
    "q": np.zeros(2, np.uint8),
    "r": 1,
    "A": sparse.csc_array([[1.0, 1.0], [1.0, 0.0], [0.0, 1.0]]),
    "l": [3, -1e20, -1e20],
    "u": [1e20, 1, 1e20],
}


@pytest.fixture
def saved(tmp_path):
    def save(fields, name="program"):
        scipy.io.savemat(path := tmp_path / f"{name}.mat", fields)
        return path

    return save


@pytest.mark.parametrize(("fields", "optimum"), [(LP, 10), (QP, 6)])
def test_a_mat_file_is_read_and_given_its_optimum(saved, fields, optimum):
    program = files.read(saved(fields))
    assert (program.x_lower[0], program.x_upper[1]) == (-np.inf, np.inf)
    assert program.error(np.array([1.0, 2.0]), optimum) == 0
    np.testing.assert_allclose(reference.optimum(program), optimum, rtol=1e-7)


@pytest.mark.parametrize("fields", [LP | {"hi": [1, 1]}, QP | {"u": [1e20, 1, 1]}])
def test_an_infeasible_program_has_no_optimum(saved, fields):
    assert np.isnan(reference.optimum(files.read(saved(fields))))


def test_other_mat_files_are_refused(saved):
    with pytest.raises(ValueError, match="or A, b, c, lo, hi, z0 of an LP"):
        files.read(path := saved({"A": LP["A"]}))
    path.write_text("text")
    with pytest.raises(ValueError, match="no readable MAT file"):
        files.read(path)


def test_a_table_of_optima_need_not_list_every_program(saved, tmp_path, capsys):
    saved(LP, "listed"), saved(LP | {"c": [2, 1]}, "unbounded"), saved(LP, "unlisted")
    (table := tmp_path / "optima.csv").write_text("name,objective\nlisted,11\n")
    paths, optima = sort_out([table, tmp_path])
    found = with_optima({path: files.read(path) for path in paths}, optima)
    assert {path.stem: optimum for path, _, optimum in found} == {"listed": 11, "unlisted": 10}
    assert "unbounded is left out" in capsys.readouterr().out


def test_a_warm_run_takes_the_loosest_tolerance_that_reaches_the_error(saved):
    def solver(_):
        return lambda tolerance: ([1 - 50 * tolerance, 2 + 50 * tolerance], "optimal")

    found = warm.measure(solver, [1e-5, 1e-6, 1e-7, 1e-8], files.read(saved(LP)), 10, 1e-6)
    assert found["tolerance"] == 1e-7


def test_the_plain_call_leads_the_table_and_a_miss_has_no_ratio(saved, monkeypatch):
    def in_this_process(peer, solver, *task):
        if peer and not solver.keywords["presolve"]:
            return {"failure": "failed to install"}
        return warm.measure(solvers.ours if peer is None else lambda _: at_zero, *task)

    def at_zero(tolerance):
        return [0.0, 0.0], "numerical_error 1"

    monkeypatch.setattr(warm, "in_own_process", in_this_process)
    found = warm.results(files.read(saved(LP)), 10, 1e-6)
    plain, failed, missed, *_ = warm.rows(found, 1e-6)
    assert (plain[:2], plain[-1]) == ([warm.PLAIN, "default"], "1.0")
    assert failed == ["PDLP, 1 thread", "", "failed to install"]
    assert missed[3].endswith("a miss")
    assert missed[-1] == ""


def test_the_time_is_that_of_the_loosest_tolerance_that_reaches_the_target():
    assert time_to_target(lambda tolerance: {"error": 50 * tolerance, "seconds": tolerance}) == 1e-6
    assert time_to_target(lambda _: {"error": 1.0, "seconds": 1.0}) == np.inf
    assert time_to_target(lambda _: {"status": "failed to solve"}) == np.inf
