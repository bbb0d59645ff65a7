"""What a user sees of a solve: the plot, the summary and the bar."""

import re

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import afba_jax as afba
from afba_jax import functions as fn
from afba_jax import plot


@pytest.fixture(autouse=True)
def no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def solved(target=2.0, **options):
    problem = afba.Problem(f=fn.L1(), g=fn.Point(target * jnp.ones(1)), L=[[1.0, 2.0]])
    return afba.solve(problem, **{"history": True, **options})


@pytest.fixture(scope="module")
def batch():
    return jax.vmap(lambda target: solved(target, throw=False))(jnp.array([2.0, 6.0, jnp.nan]))


def test_one_solution_or_its_history():
    solution = solved()
    record = solution.history.trimmed()
    for source in (solution, solution.history, record):
        axes = plot.history(source)
        assert [panel.get_yscale() for panel in axes] == ["linear", "log", "log"]
        assert axes[-1].get_legend() is None
        for panel, column in zip(axes, record[1:], strict=True):
            (line,) = panel.lines
            np.testing.assert_array_equal(line.get_xdata(), record.steps)
            np.testing.assert_array_equal(np.nan_to_num(line.get_ydata()), column)


def test_named_solutions_and_a_batch(batch):
    axes = plot.history({"alone": solved(), "batch": batch})
    assert [text.get_text() for text in axes[-1].get_legend().texts] == ["alone", "batch"]
    assert [line.get_xdata()[-1] for line in axes[0].lines[1:]] == batch.steps.tolist()
    alone, *members = (line.get_color() for line in axes[0].lines)
    assert len(set(members)) == 1 and alone not in members
    axes[0].figure.canvas.draw()


def test_distance_to_the_optimum_in_given_axes():
    solution = solved()
    _, axes = plt.subplots(3)
    plot.history([solution, solution], optimum=1.0, axes=axes)
    assert axes[0].get_yscale() == "log" and len(axes[0].lines) == 2
    distance = np.abs(solution.history.trimmed().objective - 1)
    np.testing.assert_array_equal(np.nan_to_num(axes[0].lines[0].get_ydata()), distance)


@pytest.mark.filterwarnings("error", "ignore::DeprecationWarning:matplotlib")
def test_empty_panels_are_left_out():
    record = afba.History(np.arange(2), np.full(2, np.nan), np.zeros(2), np.array([1.0, 0.0]))
    (panel,) = plot.history(record)
    assert panel.get_title() == "dual residual"
    panel.figure.canvas.draw()


def test_mistakes_are_explained():
    with pytest.raises(ValueError, match="history=True"):
        plot.history(solved(history=False))
    with pytest.raises(ValueError, match="no solution"):
        plot.history([])
    with pytest.raises(ValueError, match="three axes"):
        plot.history(solved(), axes=plt.subplots()[1])
    with pytest.raises(TypeError, match="Expected a Solution"):
        plot.history(solved().x)
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(plot.history)(solved())


def test_summary_is_short(batch):
    solution = solved()
    lines = str(solution).splitlines()
    assert len(lines) <= 8 and max(map(len, lines)) <= 60
    assert re.search(rf"status +converged\n +steps +{solution.steps}\n", str(solution))
    assert re.search(r"status +2 converged, 1 nonfinite\n +steps +\d+ to \d+\n", str(batch))


def test_bar_shows_residuals_only_when_asked(capsys):
    solved()
    assert capsys.readouterr() == ("", "")
    steps = jax.jit(jax.vmap(lambda target: solved(target, progress=True).steps))(jnp.ones(2))
    jax.effects_barrier()
    assert re.search(rf"{steps.max()} steps .*primal \S+, dual \S+", capsys.readouterr().err)
