"""One self-contained page on a solution or a fit, for a reader who will not run the program."""

import base64
import html
import math
import os
import re
import warnings
from collections.abc import Callable
from functools import partial

from matplotlib.figure import Figure

from harvestocp.errors import ModelError, SolveError, brief, cause_of
from harvestocp.fitting.result import Fit
from harvestocp.model.noise import noise_left_out
from harvestocp.model.printing import as_html
from harvestocp.model.problem import equations_of, numbers_of
from harvestocp.numerics.signals import InterruptGuard
from harvestocp.output import fit_text
from harvestocp.output.files import check_writable, write_bytes
from harvestocp.output.page import Page, Table, assignments, date, shown
from harvestocp.output.plots.style import render
from harvestocp.output.policy_text import called, decided_once, policy_in_words, rounded
from harvestocp.output.risk_text import unbounded_when_empty
from harvestocp.output.rule_text import why_no_rule
from harvestocp.output.solution_text import arc_tables, objective_name, remarks
from harvestocp.rules.rule import Rule
from harvestocp.settings import Collocation, Sweep
from harvestocp.simulation.depletion import UNDEFINED_WHEN_EMPTY
from harvestocp.simulation.simulate import simulate
from harvestocp.solution import Solution
from harvestocp.solving import solve_ocp
from harvestocp.steady_state.golden_rule import optimal_steady_state
from harvestocp.steady_state.reference.reference_points import reference_points
from harvestocp.studies.cross_validation import compare_with_sweep
from harvestocp.studies.findings import findings
from harvestocp.studies.outlook import Outlook
from harvestocp.version import __version__

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; max-width: 54rem; margin: 2rem auto; padding: 0 1rem;
       overflow-wrap: break-word; }
h1 { font-size: 1.7rem; line-height: 1.25; margin-bottom: .3rem; }
h2 { font-size: 1.2rem; border-bottom: 1px solid #ddd; margin-top: 2.2rem; break-after: avoid; }
section { --spare: max(0px, 50vw - 29rem); margin: 0 calc(-1 * var(--spare)); padding: 0 var(--spare);
          overflow-x: auto; }
table { border-collapse: collapse; margin: .8rem 0; font-variant-numeric: tabular-nums; font-size: .93rem; }
th, td { padding: .2rem 1.5rem .2rem 0; vertical-align: baseline; }
thead th { border-bottom: 1px solid #999; }
img { max-width: 100%; max-height: 64rem; object-fit: contain; break-inside: avoid; }
img.wide { max-width: calc(100% + 2 * var(--spare)); margin-left: 50%; transform: translateX(-50%); display: block; }
.aside, footer, .model td:last-child { color: #595959; font-size: .9rem; }
.findings { font-size: 1.08rem; margin: 1rem 0 1.5rem; }
.verdict { margin: .6rem 0; padding: .6rem 1rem; border-left: 5px solid #009e73; background: #edf8f4; }
.verdict.doubt { border-color: #d55e00; background: #fdf1e7; }
footer { margin-top: 2rem; }
"""
_SWEEP_SECONDS = 30  # a report should not wait as long for a second opinion as for the answer
_WIDE = 10  # inches: a wider figure may use the margins, or its letters would shrink too far
_NO_GAIN = 1e-7  # of the objective: within the simulation's error
_NO_PRICE = 1e-9  # of a shadow price's peak: less is rounding, and is shown as zero


def report(solution: Solution | Fit, path: str | os.PathLike[str], sweep: Sweep | None = None) -> None:
    """Write one HTML page: the policy in words, its gain, plots, reference points, prices, evidence and equations.

    For a noisy model it begins with the optimal rule, and with its risk beside that of the defaults. A part that does
    not apply to the model says why.

    Parameters
    ----------
    solution : Solution or Fit
        What to report on. For a fit, the fitted model is solved; the page begins with the stock's status, the advice
        for now and its risk; and the risk counts the uncertainty of the parameters.
    path : str or path
        The file to write or replace.
    sweep : Sweep, optional
        The settings of the cross-check; by default it gets 30 s.

    Raises
    ------
    ModelError
        If `solution` is neither, or the file cannot be written.

    Examples
    --------
    >>> import harvestocp as ho
    >>> ho.report(ho.solve_ocp(ho.load("schaefer")), "schaefer.html")
    """
    if not isinstance(solution, Solution | Fit):
        raise ModelError(f"a report is made from a Solution or a Fit, not {brief(solution)}. Call solve_ocp first.")
    check_writable(path)
    if isinstance(solution, Solution):
        write_report(path, solution, None, sweep)
    else:
        write_report(path, solved(solution, Collocation()), solution, sweep)


def solved(fit: Fit, settings: Collocation) -> Solution | ModelError | SolveError:
    """A fitted model that has no policy still gets a report of its fit."""
    try:
        return solve_ocp(fit.problem, settings)
    except (ModelError, SolveError) as error:
        return error


def write_report(
    path: str | os.PathLike[str], solution: Solution | Exception, fit: Fit | None, sweep: Sweep | None
) -> None:
    sections: dict[str, Callable[[], str]] = {}
    outlook = None
    if isinstance(solution, Solution):
        outlook = Outlook(solution, fit)
        problem, verdicts = solution.problem, _verdict(outlook)
        sections = {name: partial(write, solution) for name, write in _on_the_policy(outlook, sweep).items()}
    else:
        assert fit
        problem, verdicts = fit._stated, _boxed(Page(f"No policy was found for the fitted model: {solution}"), False)
    if fit:
        verdicts, sections = (
            _findings(fit, outlook) + _boxed(fit_text.verdict(fit), fit.certificate.verified) + verdicts,
            _on_the_fit(fit) | sections,
        )
    title = html.escape(problem.title or "Optimal harvesting policy")
    with InterruptGuard():  # figures are freed in between, and Python drops what is raised while it frees
        body = "\n".join(f"<section><h2>{name}</h2>{_attempt(write)}</section>" for name, write in sections.items())
    page = f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title><style>{_STYLE}</style></head>
<body><h1>{title}</h1><p class="aside">{html.escape(problem.source)}</p>
{verdicts}
{body}
<footer>Made with harvestocp {__version__}. A policy is only as good as the model it comes from.</footer>
</body></html>
"""
    write_bytes(path, page.encode(errors="replace"))


def _findings(fit: Fit, outlook: Outlook | None) -> str:
    parts = (f"<p><b>{heading}.</b> {html.escape(words)}</p>" for heading, words in findings(fit, outlook).items())
    return f'<div class="findings">{"".join(parts)}</div>'


def _on_the_fit(fit: Fit) -> dict[str, Callable[[], str]]:
    checks = [(own.name, "passes" if own.passed else "fails") for own in fit.certificate.checks]
    return {
        "The fit": lambda: Page(fit_text.estimates(fit), *fit.notes, Table(("check", "result"), checks)).as_html(),
        "The status of the stock": lambda: (
            Page(fit._caution, fit_text.status(fit)).as_html() + _image(fit.plot, "The fit")
        ),
    }


def _on_the_policy(outlook: Outlook, sweep: Sweep | None) -> dict[str, Callable[[Solution], str]]:
    noisy, fit = outlook.noisy, outlook.fit
    plan: dict[str, Callable[[Solution], str]] = {
        "The policy" + " without noise" * noisy: _policy,
        "Gain over the default policy": _gain,
        "Course of the policy": lambda own: _image(own.plot, "The optimal policy") + Page(*arc_tables(own)).as_html(),
    }
    return {
        **(_under_risk(outlook) | plan if noisy else plan | _under_risk(outlook) if fit else plan),
        "Reference points": _reference_points,
        "Optimal steady state": lambda own: Page(*optimal_steady_state(own._settled)._page().blocks[1:]).as_html(),
        "Shadow prices": _shadow_prices,
        "Sensitivities": _sensitivities,
        "Certificate" + " of the policy" * bool(fit): _certificate,
        "Cross-check by the sweep": lambda own: _cross_check(own, sweep or Sweep(time_limit=_SWEEP_SECONDS)),
        "The model": lambda own: as_html(own.problem, equations_of(own.problem), heading=False),
    }


def _attempt(write: Callable[[], str]) -> str:
    """A part that does not apply to this model says why, and does not cost the reader the rest."""
    try:
        return write()
    except (ModelError, SolveError) as error:
        return f'<p class="aside">This part is left out, because {html.escape(cause_of(error))}.</p>'


def _under_risk(outlook: Outlook) -> dict[str, Callable[[Solution], str]]:
    noisy, titled = outlook.noisy, bool(outlook.solution.problem.title)

    def rule_section(_: Solution) -> str:
        if not isinstance(rule := outlook.rule, Rule):
            assert rule
            return Page(f"{why_no_rule(rule)} The risk is shown for the schedule in its place.").as_html()
        meaning = "Under noise the best policy is no schedule, but a rule that looks at the state."
        meaning = meaning if noisy else "This is the same optimum as a rule, for whatever the stock turns out to be."
        return Page(meaning, *rule._page().blocks[titled:]).as_html() + _image(rule.plot, "The optimal rule")

    def risk_section(_: Solution) -> str:
        if isinstance(found := outlook.risks, Exception):
            raise found
        usual = (
            "To see current practice here, give each control a default."
            if outlook.defaults is None
            else f"Current practice holds the defaults, {assignments(outlook.defaults)}."
        )
        model = "the model without its noise" if noisy else "the fitted model"
        meaning = f"{usual} The schedule is the optimum of {model}, followed whatever happens."
        return Page(meaning, *found._page().blocks[titled:]).as_html() + _image(found.plot, "The risk of each policy")

    with_rule = {"The rule" + " under noise" * noisy: rule_section} if outlook.seeks_rule else {}
    return with_rule | {"Risk": risk_section}


def _image(draw: Callable[[], Figure], description: str) -> str:
    image, inches = render(draw, "png", titled=False)
    data = base64.b64encode(image).decode()
    wide = ' class="wide"' if inches > _WIDE else ""
    return f'<img alt="{description}"{wide} width="{round(92 * inches)}" src="data:image/png;base64,{data}">'


def _verdict(outlook: Outlook) -> str:
    solution, fit = outlook.solution, outlook.fit
    verified, span = solution.certificate.verified, solution.horizon
    over = "over all time" if math.isinf(span) else f"over a horizon of {shown(span, 5)}"
    over += f", from t = {shown(solution.problem.start, 10)}" * bool(solution.problem.start)
    headline = f"The policy below gives a {objective_name(solution.problem)} of {_amount(solution.objective)} {over}."
    if outlook.noisy:
        counted = "The rule and the risk count" if isinstance(outlook.rule, Rule) else "The risk counts"
        headline = headline.replace(
            "The policy below", f"{counted} the noise. The rest of this page does not: its policy"
        )
    caution, said = solution.problem.caution, [*noise_left_out(solution.problem), fit and fit._caution]
    checked = [
        f"It is verified{' for this model' * bool(caution)}: it passes every check of its certificate."
    ] * verified
    page = Page(
        headline, _departures(fit) if fit else None, *checked, *(own for own in remarks(solution) if own not in said)
    )
    return _boxed(page, verified and not caution)


def _departures(fit: Fit) -> str:
    parameters, starts = fit._overridden()
    named = [*parameters.items(), *((f"the start of {name}", own) for name, own in starts.items())]
    listed = ", ".join(f"{name} is set to {shown(own)}" for name, own in named)
    return f"That is not for the model as it was fitted: {listed}. The fit and the status are unchanged." * bool(named)


def _boxed(page: Page, sure: bool) -> str:
    return f'<div class="verdict{"" if sure else " doubt"}">{page.as_html()}</div>'


def _policy(solution: Solution) -> str:
    parts = (
        f"<p><b>{html.escape(heading)}</b></p><ol>{''.join(f'<li>{html.escape(step)}</li>' for step in steps)}</ol>"
        for heading, steps in policy_in_words(solution).items()
    )
    return Page(*decided_once(solution)).as_html() + "".join(parts)


def _gain(solution: Solution) -> str:
    problem = solution.problem
    if not (problem.controls or problem.choices):
        raise ModelError("only the horizon is chosen, and that has no default.")
    if any(own.periodic for own in problem.states.values()):
        raise ModelError("a periodic state has no given start, from which both policies could be followed.")
    usual = simulate(problem, horizon=solution.horizon)
    numbers = numbers_of(usual.problem)
    held = assignments(
        {name: numbers.values[name] for name in problem.choices} | dict(zip(problem.controls, numbers.default.tolist()))
    )
    gain = equations_of(problem).sense * (solution.objective - usual.objective)
    share = f", or {100 * abs(gain / usual.objective):,.1f}%" if usual.objective > 0 else ""
    words = (
        f"Holding {held} throughout gives a {objective_name(problem)} of {_amount(usual.objective)}. "
        f"The optimal policy does {'better' if gain >= 0 else 'worse'} by {rounded(abs(gain))}{share}."
    )
    if abs(gain) < _NO_GAIN * abs(solution.objective):
        words = f"Holding {held} throughout does as well as the optimal policy."
    if UNDEFINED_WHEN_EMPTY in usual.notes:
        starts, lows = numbers.initial.tolist(), [own(usual.t).min() for own in usual.states.values()]
        _, name, start = min((low / x, name, x) for low, name, x in zip(lows, problem.states, starts) if x)
        words = (
            f"Holding {held} throughout empties {name}, where the model has no value, so the gain over that cannot be "
            f"put in a number. {unbounded_when_empty(name, start)}"
        )
    said = {UNDEFINED_WHEN_EMPTY, *solution.notes}
    notes = [note for note in usual.notes[math.isinf(solution.horizon) :] if note not in said]
    unfair = None if usual.feasible else "So the default cannot be kept up within the rules that bind the optimum."
    return Page(words, *notes, unfair).as_html()


def _amount(value: float) -> str:
    return rounded(value) if abs(value) >= 1e5 else shown(value)


def _reference_points(solution: Solution) -> str:
    with warnings.catch_warnings():
        if caution := solution.problem.caution:
            warnings.filterwarnings("ignore", re.escape(caution))  # which its page has
        points = reference_points(solution._settled)
    payoff = "profit" if solution.problem.minimize is None else "cost"
    meaning = "These are steady states, without discounting. MSY has the greatest harvest, and MEY the " + (
        "greatest profit. Under open access, effort enters until no profit is left."
        if payoff == "profit"
        else "least cost."
    )
    figure = _image(points.plot, f"Sustained harvest and {payoff} against effort") if points._existing() else ""
    return Page(meaning, points._page()).as_html() + figure


def _shadow_prices(solution: Solution) -> str:
    start, end = solution.problem.start, min(solution._end, float(solution.t[-1]))
    times = [start, (start + end) / 2, end]
    rows = []
    for name, curve in solution.costates.items():
        prices = curve(times)
        rows.append(
            (called(solution, name), *(prices * (abs(prices) > _NO_PRICE * abs(curve(solution.t)).max())).tolist())
        )
    meaning = (
        f"How much one more unit of each state would change the {objective_name(solution.problem)}, "
        "valued at that time."
    )
    return Page(
        meaning, Table(("state", *(f"t = {date(solution.problem, t - start, 4)}" for t in times)), rows)
    ).as_html()


def _sensitivities(solution: Solution) -> str:
    problem, rows = solution.problem, []
    for name, slope in solution.sensitivities.items():
        value = numbers_of(problem).values[name]
        rows.append((name, value, float(f"{slope:.5g}"), float(f"{0.01 * abs(value) * slope:.3g}")))
    if not rows:
        return Page("The model has no named parameters.").as_html()
    rows.sort(key=lambda row: 0 if math.isnan(row[-1]) else -abs(row[-1]))
    meaning = (
        f"How the {objective_name(problem)} changes with each parameter, with the policy chosen anew. "
        "The strongest come first."
    )
    return Page(meaning, Table(("parameter", "value", "change per unit", "change for a 1% rise"), rows)).as_html()


def _certificate(solution: Solution) -> str:
    rows = [
        (check.name, f"{check.value:.1e}", f"{check.tolerance:.0e}", "passes" if check.passed else "fails")
        for check in solution.certificate.checks
    ]
    meaning = (
        "Each condition is worked out afresh from the policy. The error is the largest found, "
        "as a share of the size of its terms."
    )
    return Page(meaning, Table(("condition", "error", "allowed", "result"), rows)).as_html()


def _cross_check(solution: Solution, settings: Sweep) -> str:
    if solution.method == "sweep":
        raise ModelError("this solution is itself the sweep's. Solve by collocation for a cross-check.")
    comparison = compare_with_sweep(solution, settings)
    table = comparison._page().blocks[0]
    return Page(f"The problem was solved again by an independent method. {comparison.verdict}", table).as_html()
