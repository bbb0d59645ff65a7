"""Pictures of a solve. They need Matplotlib, which is imported on first use."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from afba_jax.base.arrays import is_concrete
from afba_jax.solver.reporting.history import History
from afba_jax.solver.reporting.solution import Solution

Record = Solution | History


def history(
    solutions: Record | Sequence[Record] | Mapping[Any, Record],
    *,
    optimum: float | None = None,
    axes: Any = None,
) -> Any:
    """Plot the objective and the two residuals against the step, a panel for each.

    Args:
        solutions: A solution of `solve(..., history=True)`, a list of them, or a dictionary whose
            keys label them. A batch gives a line for each member, all in one colour.
        optimum: The optimal value. The first panel then shows the distance to it, on a log scale.
        axes: Three Matplotlib axes to draw in. By default a new figure, which leaves out a panel
            with nothing to show, such as the objective of an inclusion.

    Returns:
        The axes. Save them with `axes[0].figure.savefig(path)`.

    Example:
        >>> problem = afba.Problem(f=fn.L1(), g=fn.Point([2.0]), L=[[1.0, 2.0]])
        >>> axes = afba.plot.history({"default": afba.solve(problem, history=True)})
        >>> [panel.get_title() for panel in axes]
        ['objective', 'primal residual', 'dual residual']
    """
    pyplot = _pyplot()
    runs = [(label, list(_members(record))) for label, record in _labelled(solutions)]
    lines = [line for _, members in runs for line in members]
    if not lines:
        raise ValueError("There is no solution to plot.")
    panels = {
        "objective": ("linear", lambda line: line.objective),
        "primal residual": ("log", lambda line: _positive(line.primal_residual)),
        "dual residual": ("log", lambda line: _positive(line.dual_residual)),
    }
    if optimum is not None:
        del panels["objective"]
        gap = "log", lambda line: _positive(np.abs(line.objective - optimum))
        panels = {"|objective − optimum|": gap, **panels}
    if axes is None:
        panels = {
            title: (scale, values)
            for title, (scale, values) in panels.items()
            if any(np.isfinite(values(line)).any() for line in lines)
        } or panels
        size = 3.3 * len(panels), 2.8
        _, axes = pyplot.subplots(1, len(panels), figsize=size, layout="constrained")
    axes = np.ravel(axes)
    if len(axes) != len(panels):
        raise ValueError(f"`axes` must hold three axes, but got {len(axes)}.")

    for panel, (title, (scale, values)) in zip(axes, panels.items(), strict=True):
        for label, members in runs:
            style = {"label": label}
            for line in members:
                marker = "." if len(line.steps) < 20 else None
                (drawn,) = panel.plot(line.steps, values(line), marker=marker, **style)
                style = {"color": drawn.get_color()}
        panel.set(title=title, xlabel="step", yscale=scale)
    if any(label is not None for label, _ in runs):
        axes[-1].legend(fontsize="small")
    return axes


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "This needs Matplotlib: run `pip install matplotlib`, "
            'or `pip install ".[plot]"` in a clone.'
        ) from error
    return pyplot


def _labelled(solutions: Any) -> list[tuple[str | None, Any]]:
    if isinstance(solutions, Mapping):
        return [(str(label), record) for label, record in solutions.items()]
    if isinstance(solutions, list | tuple) and not isinstance(solutions, History):
        return [(str(index), record) for index, record in enumerate(solutions)]
    return [(None, solutions)]


def _members(record: Any) -> Iterator[History]:
    """The used slots of each member of a batch, or of the one solve."""
    if not isinstance(record, Record):
        raise TypeError(f"Expected a Solution or its history, but got {type(record).__name__}.")
    columns = record.history if isinstance(record, Solution) else record
    if columns is None:
        raise ValueError("This solution has no history. Solve with `history=True`.")
    if not is_concrete(columns):
        raise TypeError("A traced history has no values yet. Plot it outside `jit` and `vmap`.")
    columns = jax.tree.map(np.asarray, columns)
    for index in np.ndindex(columns.steps.shape[:-1]):
        yield History(*(column[index] for column in columns)).trimmed()


def _positive(values: Any) -> np.ndarray:
    """A log scale cannot show zero, so leave a gap."""
    return np.where(values > 0, values, np.nan)
