"""Every public name has a docstring in NumPy's style, which lists its parameters and has an example that runs."""

import doctest
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import elsurvey as els


def public_objects():
    """Each public function, class, method and property, under the name by which a user reaches it."""
    found = {}
    for module in (els, els.sampling, els.datasets, els.engine):
        for name in module.__all__:
            member = getattr(module, name)
            if inspect.ismodule(member) or member in found.values():
                continue
            qualified = f"{module.__name__}.{name}"
            found[qualified] = member
            if not inspect.isclass(member):
                continue
            for attribute, value in vars(member).items():
                if not attribute.startswith("_") and (inspect.isroutine(value) or isinstance(value, property)):
                    found[f"{qualified}.{attribute}"] = getattr(member, attribute)
    return found


PUBLIC = public_objects()
CALLABLES = [name for name, member in PUBLIC.items() if not isinstance(member, property)]


def is_called_by_users(member):
    """Users make designs and samplers. The other classes are results, errors and bases."""
    if not inspect.isclass(member):
        return True
    is_sampler = issubclass(member, els.sampling.Sampler) and member is not els.sampling.Sampler
    return is_sampler or member is els.Design


def section(docstring, title):
    """The text under a heading, or None."""
    match = re.search(rf"^{title}\n-+\n(.*?)(?=^\w[\w ]*\n-+\n|\Z)", docstring, re.DOTALL | re.MULTILINE)
    return match and match[1]


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_opens_with_a_sentence(name):
    summary = (inspect.getdoc(PUBLIC[name]) or "").partition("\n\n")[0]
    assert summary.endswith(".")


@pytest.mark.parametrize("name", [name for name in CALLABLES if is_called_by_users(PUBLIC[name])])
def test_the_parameters_and_the_result_are_described(name):
    member = PUBLIC[name]
    docstring = inspect.getdoc(member)
    signature = inspect.signature(member)
    entries = re.findall(r"^(\S.*?) : ", section(docstring, "Parameters") or "", re.MULTILINE)
    described = [parameter.lstrip("*") for entry in entries for parameter in entry.split(", ")]
    assert described == [parameter for parameter in signature.parameters if parameter != "self"]
    if signature.return_annotation is not None:
        assert section(docstring, "Returns")


@pytest.mark.parametrize("name", CALLABLES)
def test_the_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    assert example.examples
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    outcome = runner.run(example, out=report.append)
    plt.close("all")
    assert not outcome.failed, "".join(report)


def test_the_reference_lists_every_public_name():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    listed = set(re.findall(r"^   (\w+)$", page, re.MULTILINE))
    assert listed == {PUBLIC[name].__name__ for name in PUBLIC if name.rpartition(".")[0] not in PUBLIC}
