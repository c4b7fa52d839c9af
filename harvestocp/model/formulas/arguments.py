"""What to tell someone who gives a state, a control or a series an argument, as in x(t - 1)."""

import re

DISCRETE_TIME = (
    "discrete time is not supported: a state has a rate in continuous time. For a decision that is made once a year, "
    "give its control step = 1."
)
_PLAIN = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)?|start|t_?0", re.IGNORECASE)


def argument_advice(name: str, words: list[str]) -> str | None:
    """`words` are those of the argument. None if that looks like no time, so that a product may have been meant."""
    name, argument = name[:40], "".join(words)
    if argument == "t":
        return f"a state, a control or a series takes no argument. Write {name} without the (t)."
    if argument in ("T", "horizon", "end"):
        return f"for the value at the end, write {name} alone, in terminal or in a final constraint."
    if _PLAIN.fullmatch(argument):
        return (
            f"a formula cannot use the value of {name} at one time. To end where it began, give the state "
            'periodic = true. To have its start chosen, add a [choices.NAME] and set initial = "NAME". '
            "For a known start, use a parameter."
        )
    if words[:2] == ["t", "+"]:
        return f"a formula cannot look ahead, and {DISCRETE_TIME}"
    if "t" in words:
        lag = "".join(words[2:])[:40] if words[:2] == ["t", "-"] else "tau"
        lag = lag if len(words) <= 3 or lag == "tau" else f"({lag})"
        return (
            f"delays are not supported. A chain of lags stands in for one: add states {name}1, {name}2 and {name}3 "
            f'with the rates "3/{lag}*({name} - {name}1)", "3/{lag}*({name}1 - {name}2)" and '
            f'"3/{lag}*({name}2 - {name}3)", start them at the past level of {name}, and write {name}3 here. '
            "A longer chain, with its length in place of 3, comes nearer to a fixed delay."
        )
    return None
