"""The sweep against collocation on the catalog, and a work-precision plot.

python benchmarks/methods.py [PLOT]
"""

import sys

import matplotlib.pyplot as plt
from models import MODELS
from timing import print_machine, print_table, timed

import harvestocp as ho
from harvestocp.model.files.model_file import catalog
from harvestocp.studies.cross_validation import compare


def catalog_rows():
    """The sweep's errors are measured against the collocation, which is exact wherever it is verified."""
    for name in catalog():
        ours, exact = timed(lambda name=name: ho.solve_ocp(ho.load(name)))
        row = name, f"{ours:.2f} s", "yes" if exact.certificate.verified else "no"
        try:
            theirs, sweep = timed(lambda name=name: ho.solve_ocp(ho.load(name), "sweep"))
        except ho.SolveError as error:
            yield *row, "refused" if "cannot handle" in str(error) else "no convergence", "", ""
            continue
        comparison = compare(exact, sweep)
        gaps = list(comparison.switch_differences.values())
        switches = "other arcs" if None in gaps else f"{max((abs(gap) for own in gaps for gap in own), default=0):.0e}"
        yield (
            *row,
            f"{theirs:.2f} s",
            f"{comparison.objective_difference:.0e}",
            "other optimum" if "local optima" in comparison.verdict else switches,
        )


def work_precision(path: str) -> None:
    series = {
        "sweep, 250 to 4000 steps": ([ho.Sweep(steps=steps) for steps in (250, 500, 1000, 2000, 4000)], "o-"),
        "direct solve alone": ([ho.Collocation(exact=False)], "s"),
        "collocation (default)": ([ho.Collocation()], "D"),
    }
    figure, axes = plt.subplots(1, len(MODELS), figsize=(11, 3.4), sharex=True, sharey=True, layout="constrained")
    for axis, (name, model) in zip(axes, MODELS.items()):
        for label, (settings, style) in series.items():
            runs = [timed(lambda name=name, own=own: ho.solve_ocp(ho.load(name), own)) for own in settings]
            errors = [max(abs(solution.objective / model.objective - 1), 1e-11) for _, solution in runs]
            axis.loglog([seconds for seconds, _ in runs], errors, style, label=label, markersize=5)
        axis.set(title=name, xlabel="seconds", xlim=(0.1, 20))
        axis.xaxis.set_minor_formatter(plt.NullFormatter())
        axis.grid(alpha=0.3)
    axes[0].set_ylabel("relative error in the objective")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    print_machine()
    ho.solve_ocp(ho.load("schaefer"))
    print_table(("problem", "collocation", "verified", "sweep", "objective error", "switch-time error"), catalog_rows())
    work_precision(sys.argv[1] if len(sys.argv) > 1 else "work_precision.png")
