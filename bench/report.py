"""Markdown tables and the error-against-time plots."""

import math

from bench.cases import OURS


def table(title, header, rows):
    padded = [[*row, *[""] * (len(header) - len(row))] for row in rows]
    lines = [f"| {' | '.join(row)} |" for row in (header, *padded)]
    return "\n".join([f"### {title}\n", lines[0], "|---" * len(header) + "|", *lines[1:], ""])


def duration(seconds):
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def case_table(case, results):
    """A library that missed the error has a lower bound for its time."""
    ours, rows = results.get(OURS, {}), []
    unit = ours["seconds"] if ours.get("error", math.inf) <= case.TARGET else None
    for label, r in results.items():
        if "failure" in r:
            rows.append([label, r["failure"]])
            continue
        bound = "" if r["error"] <= case.TARGET else "> "
        effort = r["effort"]
        rows.append(
            [
                f"{label} ({r['version']})" if "version" in r else label,
                f"{effort:,} steps" if isinstance(effort, int) else f"tolerance {effort:.1e}",
                f"{r['error']:.1e}",
                bound + duration(r["seconds"]),
                f"{bound}{r['seconds'] / unit:.3g}" if unit else "",
                f"{r['compile']:.1f} s",
                f"{r['megabytes']:,.0f} MB",
            ]
        )
    header = ["Library", "Effort", "Error", "Time", "Ratio", "Compile", "Peak memory"]
    return table(f"{case.TITLE}, {case.DTYPE.__name__}, to {case.TARGET:.0e}", header, rows)


def plot(results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(13, 7.5), layout="constrained")
    panels = {
        case: curves
        for case, by_label in results.items()
        if (curves := {k: r for k, r in by_label.items() if len(r.get("curve", ())) > 1})
    }
    for index, (case, curves) in enumerate(panels.items()):
        axes = figure.add_subplot(2, 3, index + 1)
        colours = {label: f"C{i}" for i, label in enumerate(curves)} | {OURS: "black"}
        for label, r in curves.items():
            points = [p for p in r["curve"] if p["error"] > 1.5 * max(case.TARGET, r["error"])]
            seconds, errors = ([p[key] for p in (*points, r)] for key in ("seconds", "error"))
            axes.loglog(seconds, errors, "o-", markevery=[-1], color=colours[label], label=label)
        axes.axhline(case.TARGET, color="grey", linestyle=":")
        axes.set(title=case.TITLE, xlabel="warm time (s)", ylabel="relative error")
        axes.tick_params(which="minor", labelbottom=False)
        axes.legend(fontsize="x-small", framealpha=0.5)
    figure.savefig(path, dpi=100)
