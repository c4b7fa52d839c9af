"""Which problems have a feedback rule that can be worked out, and why the others do not."""

import math

from harvestocp.bellman.diffusion import Diffusion
from harvestocp.errors import ModelError, error_at
from harvestocp.model.numbers import is_settled
from harvestocp.model.problem import Problem, equations_of, numbers_of
from harvestocp.pontryagin.compiled_model import compile_model
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.simulation.initial_guess import initial_guess

_MOST_STATES = 3  # each one more multiplies the nodes by fifty
_MOST_CONTROLS = 8  # of those that act together, every set that can slide along a corner is tried
_INSTEAD = "Or solve for a schedule, and use risk to try that or a rule of your own."


def diffusion_of(problem: Problem) -> tuple[Diffusion, Trajectory]:
    """With a sensible constant policy."""
    _require_markov(problem)
    model, guess = initial_guess(compile_model(problem))
    return Diffusion(model), guess


def _require_markov(problem: Problem) -> None:
    equations, numbers = equations_of(problem), numbers_of(problem)
    for kind, most in (("states", _MOST_STATES), ("controls", _MOST_CONTROLS)):
        if (count := len(getattr(problem, kind))) > most:
            raise ModelError(
                f"feedback handles up to {most} {kind}, and this model has {count}. Group some. {_INSTEAD}"
            )
    for own in equations.integral:
        raise error_at(
            own.key,
            "feedback cannot keep an integral constraint, since the best control would depend on how much is used up. "
            f"Make that total a state with a max. {_INSTEAD}",
        )
    periodic = [("states", name, "periodic") for name, own in problem.states.items() if own.periodic]
    for key in [*(own.key for own in equations.final), *periodic]:
        raise error_at(
            key,
            "feedback cannot keep a final constraint, which from many states no policy could. Put a penalty for "
            f"missing it into the terminal payoff. {_INSTEAD}",
        )
    if equations.free_horizon:
        raise error_at(
            ("objective", "horizon"), f"feedback cannot choose when to stop. Give a length, or inf. {_INSTEAD}"
        )
    if math.isinf(numbers.longest) and not numbers.discount:
        raise error_at(
            ("objective", "discount"),
            "without discounting, an infinite horizon gives no state a finite value. Give a rate, or a finite horizon.",
        )
    for name in (name for name in problem.choices if not is_settled(problem, name)):
        raise error_at(
            ("choices", name),
            f"feedback makes no choices. Hold it with --set {name}=..., or make it a parameter. {_INSTEAD}",
        )
    if not problem.controls:
        raise error_at(("controls",), "there are none, so there is no rule to find. Use risk to follow the model.")
    for name, control in problem.controls.items():
        if control.step is not None or control.levels:
            what = "step" if control.step is not None else "levels"
            raise error_at(
                ("controls", name, what),
                f"a rule may change its controls at any moment, and by any amount. Leave out {what}, and give a min "
                "and "
                f"a max. {_INSTEAD}",
            )
