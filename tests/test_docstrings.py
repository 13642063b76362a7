"""Every public name has an example that runs in an empty folder, and every method cites its paper."""

import doctest
import inspect

import pytest

import tomorecon as tr

NAMES = [name for name in tr.__all__ if name != "__version__"]
SOLVERS = [name for name in NAMES if inspect.isfunction(each := getattr(tr, name)) and ".solvers." in each.__module__]


@pytest.mark.parametrize("name", NAMES)
def test_the_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(getattr(tr, name).__doc__, {}, name, None, 0)
    assert any(step.want for step in example.examples), "The docstring needs an example that shows a result."
    assert doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(example).failed == 0


@pytest.mark.parametrize("name", ["fbp", *SOLVERS])
def test_a_method_cites_its_paper(name):
    assert "\n\nReferences\n----------\n- " in inspect.getdoc(getattr(tr, name))
