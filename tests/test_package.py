import ast
import graphlib
from pathlib import Path

import pytest
from helpers import run_python

import elsurvey as els

SOURCE = Path(els.__file__).parent
# From the top down. A module may import from its own layer and from those below.
LAYERS = [
    {"__init__", "__main__", "cli", "datasets", "studies"},
    {"simulation"},
    {"sampling"},
    {"api"},
    {"plots"},
    {"methods"},
    {"likelihoods"},
    {"estimands"},
    {"designs"},
    {"tables"},
    {"runtime"},
    {"engine"},
    {"errors", "formatting", "limits", "progress"},
]


def imports(path):
    """Each imported module's dotted name."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + alias.name for alias in node.names)


def layer(part):
    return next(number for number, members in enumerate(LAYERS) if part in members)


def test_imports_point_down():
    upward = []
    for path in SOURCE.rglob("*.py"):
        importer = path.relative_to(SOURCE).parts[0].removesuffix(".py")
        for name in imports(path):
            package, part, *_ = f"{name}.__init__".split(".")
            if package == "elsurvey" and layer(part) < layer(importer):
                upward.append(f"{path.name}: {name}")
            if importer == "engine" and package in ("pandas", "matplotlib"):
                upward.append(f"{path.name}: {name}")
    assert upward == []


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions count, and so do those for the type checker alone."""
    paths = {".".join(path.relative_to(SOURCE.parent).with_suffix("").parts): path for path in SOURCE.rglob("*.py")}
    paths = {module.removesuffix(".__init__"): path for module, path in paths.items()}
    needs = {}
    for module, path in paths.items():
        imported = {name if name in paths else name.rpartition(".")[0] for name in imports(path)}
        needs[module] = imported & paths.keys()
    assert "elsurvey.api.design" in needs["elsurvey"]
    graphlib.TopologicalSorter(needs).prepare()  # raises a CycleError that names the circle


def test_import_and_use_change_no_global_setting():
    code = """
        import os, sys, jax, matplotlib, numpy

        def settings():
            return dict(jax.config.values), list(dict.items(matplotlib.rcParams)), dict(os.environ), numpy.geterr()

        before = settings()
        import elsurvey as els
        assert settings() == before
        assert not {"matplotlib.pyplot", "optax", "formulaic", "distributed"} & set(sys.modules)
        fit = els.Design({"y": [1, 2, 3, 5, 8, 13.0]}).fit(els.mean("y"))
        assert before[0].items() <= settings()[0].items()
        print(fit.estimate.dtype, jax.numpy.zeros(1).dtype)
    """
    assert run_python(code).split() == ["float64", "float32"]


def test_results_are_immutable(design):
    fit = design.fit(els.mean("y"))
    before = fit.estimate.copy(), fit.confint().copy(), design.weights.copy()
    for array in (fit.estimate, fit.confint(), design.weights):
        array[:] = 0
    assert all((old == new).all() for old, new in zip(before, (fit.estimate, fit.confint(), design.weights)))
    for target in (design, fit, els.mean("y"), els.sampling.Simple(3)):
        with pytest.raises(AttributeError):
            target.y = 1


def test_the_limits_refuse_at_once():
    rows = range(20_000)
    design = els.Design({"y": rows, "id": [f"unit {j}" for j in rows]})
    requests = {
        "parameters": [
            lambda: design.fit(els.proportion("id")),
            lambda: design.fit(els.glm("y ~ id")),
            lambda: design.fit(els.glm("y ~ C(y)")),
        ],
        "domains": [lambda: design.fit(els.mean("y"), by="id")],
        "margins": [lambda: design.calibrate(totals={"id": {f"unit {j}": 1 for j in rows}})],
    }
    for kind, calls in requests.items():
        for call in calls:
            with pytest.raises(els.ElsurveyError, match=f"20,000 {kind}, and the limit is"):
                call()
