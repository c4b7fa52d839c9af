"""`help()` is enough to use any public name."""

import doctest
import inspect
import re

import pytest

import harvestocp as ho

NAMES = [name for name in ho.__all__ if callable(getattr(ho, name))]


def section(public, title):
    found = re.search(rf"(?ms)^{title}\n-+\n(.*?)(?=^\w+\n-+$|\Z)", inspect.getdoc(public))
    return found[1] if found else ""


def unexplained(public):
    """The arguments that the help does not list."""
    listed = re.findall(r"(?m)^(\S.*?)(?: : |$)", section(public, "Parameters") + section(public, "Attributes"))
    arguments = {name for name in inspect.signature(public).parameters if name != "self" and name[0] != "_"}
    return arguments - set(re.findall(r"\w+", " ".join(listed)))


@pytest.mark.parametrize("name", NAMES)
def test_the_help_covers_arguments_results_errors_and_methods(name):
    public = getattr(ho, name)
    assert ">>>" in section(public, "Examples")
    if inspect.isfunction(public):
        assert not unexplained(public)
        assert section(public, "Raises")
        assert bool(section(public, "Returns")) == (inspect.signature(public).return_annotation is not None)
    elif not issubclass(public, Exception | list):
        assert not unexplained(public)
    for title, method in inspect.getmembers(public, inspect.isfunction):
        if not title.startswith("_"):
            assert method.__doc__ and not unexplained(method), title


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_the_examples_in_the_help_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for example in doctest.DocTestFinder().find(getattr(ho, name), name, globs={}):
        runner.run(example)
    assert runner.tries > 0 == runner.failures
