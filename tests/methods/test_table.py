"""What a method declares is what its solver takes."""

import inspect

import pytest

import tomorecon as tr
from tomorecon.methods.table import METHODS
from tomorecon.settings.method_options import SolverSettings

SOLVERS = {"cav": tr.sirt, "art": tr.art, "os-sart": tr.os_sart, "cgls": tr.cgls, "mlem": tr.mlem, "tv": tr.tv}


@pytest.mark.parametrize(("name", "solver"), SOLVERS.items())
def test_a_method_declares_only_what_its_solver_takes(name, solver):
    method = METHODS[name]
    assert {*method.options, *method.keywords} <= set(inspect.signature(solver).parameters)


@pytest.mark.parametrize("name", METHODS)
def test_a_user_can_give_each_option(name):
    assert set(METHODS[name].options) <= set(SolverSettings.declared())


@pytest.mark.filterwarnings("ignore::tomorecon.TomoreconWarning")
@pytest.mark.parametrize("name", METHODS)
def test_a_neutral_value_suits_every_method(name):
    options = {"materials": 1} if METHODS[name].is_discrete else {}
    if not METHODS[name].is_direct:
        options["iterations"] = 2
    problem = tr.simulate(size=16, views=12, phantom="discs")
    record = tr.reconstruct(problem, method=name, grazing=0, huber=0, momentum=False, **options).record
    assert record["method"] == name
