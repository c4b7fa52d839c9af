"""Things that a valid model may say, but that its author probably did not mean."""

from harvestocp.model.formulas.parser import canonical
from harvestocp.model.problem import Problem

_DISCOUNTED_AWAY = 20  # discounting times: nobody plans that far, so the rate was meant in percent


def likely_mistakes(problem: Problem) -> list[str]:
    equations, numbers, found = problem._equations, problem._numbers, []
    tape, discount = equations.tape, numbers.discount
    if not discount:
        rates = [name for name in unused_parameters(problem) if canonical(name) in ("delta", "δ", "rho", "ρ")]
        found += [
            f'Nothing uses {name}. To discount by it, add discount = "{name}" to the objective.' for name in rates
        ]
    if discount >= 1 and discount * numbers.longest >= _DISCOUNTED_AWAY:
        found.append(
            f"The discount rate of {discount:g} is {100 * discount:g}% a unit of time. For {discount:g}%, "
            f"write {discount / 100:g}."
        )
    if discount and tape.names[equations.discount] and "t" in tape.names[equations.payoff]:
        factors = (tape.names[node] for node in tape.needed_by(equations.payoff) if tape.nodes[node].op == "exp")
        if tape.names[equations.discount] | {"t"} in factors:
            found.append(
                "The payoff has a discount factor of its own, and is discounted again. Take exp(...) out of it."
            )
    moving = frozenset().union(*(tape.names[rate] for rate in equations.rates))
    if not moving & set(problem.controls):
        found.append("No control appears in any rate, so the policy cannot affect the states. Is the catch missing?")
    return found


def unused_parameters(problem: Problem) -> list[str]:
    equations = problem._equations
    roots = [node for key, node in equations.slots.items() if key[0] != "parameters"]
    used = frozenset().union(*(equations.tape.names[node] for node in (*roots, *equations.stated, equations.shortest)))
    return [name for name in problem.parameters if name not in used]
