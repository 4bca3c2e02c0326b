"""Every public function and method refuses a keyword that it does not know."""

import inspect

import pytest

import elsurvey as els

# The package makes these, and users do not call their constructors.
RESULTS = (els.BatchFit, els.Comparison, els.DomainFits, els.Fit, els.Region, els.Simulation)


def is_ours(member):
    return getattr(member, "__module__", "").startswith("elsurvey.")


def methods_of(cls):
    """The public methods of a class, and those that the package's own subclasses put in their place."""
    names = [name for name in dir(cls) if not name.startswith("_")]
    if not issubclass(cls, RESULTS):
        names.append("__init__")

    family = [cls]
    for member in family:
        family.extend(filter(is_ours, member.__subclasses__()))
        for name in names:
            method = getattr(member, name)
            yield getattr(method, "__func__", method)


def public_functions():
    found = []
    for module in (els, els.datasets, els.engine, els.sampling):
        for name in getattr(module, "__all__", dir(module)):
            member = getattr(module, name)
            if name.startswith("_") or not is_ours(member):
                continue
            if inspect.isclass(member):
                found.extend(methods_of(member))
            elif hasattr(module, "__all__") or member.__module__ == module.__name__:
                found.append(member)
    return {function.__qualname__: function for function in found if inspect.isfunction(function) and is_ours(function)}


FUNCTIONS = public_functions()
# These pass their keywords on, and so need real arguments.
FORWARDING = {"deviance", "ImputedDesign.calibrate", "ImputedDesign.fit", "ImputedDesign.to_replicates"}


def test_the_walk_finds_functions_methods_and_constructors():
    assert {"mean", "solve", "Fit.test", "Design.__init__", "inclusion_probabilities"} <= set(FUNCTIONS)


@pytest.mark.parametrize("name", sorted(set(FUNCTIONS) - FORWARDING))
def test_an_unknown_keyword_is_refused(name):
    with pytest.raises(els.ElsurveyError, match="Unknown keyword 'no_such_keyword'") as refusal:
        FUNCTIONS[name](no_such_keyword=1)
    assert isinstance(refusal.value, TypeError)


@pytest.mark.parametrize("name", sorted(FORWARDING))
def test_an_unknown_keyword_is_refused_where_it_is_passed_on(name, design, people):
    imputed = design.imputed({"y": [people["y"], people["y"] + 1]})
    arguments = {
        "deviance": [people["y"]],
        "ImputedDesign.calibrate": [imputed],
        "ImputedDesign.fit": [imputed, els.mean("y")],
        "ImputedDesign.to_replicates": [imputed, "bootstrap"],
    }
    with pytest.raises(els.ElsurveyError, match="Unknown keyword 'no_such_keyword'"):
        FUNCTIONS[name](*arguments[name], no_such_keyword=1)


def test_the_refusal_gives_the_nearest_keyword_or_says_that_there_is_none(design):
    fit = design.fit(els.mean("y"))
    with pytest.raises(els.ElsurveyError, match="Did you mean 'null'"):
        fit.test(nul=3)
    assert fit.test(null=3).pvalue == fit.test(3).pvalue
    with pytest.raises(els.ElsurveyError, match="overidentification takes no arguments"):
        fit.overidentification(level=0.9)
