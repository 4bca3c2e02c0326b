"""What a release offered, as JSON: python snapshot.py VERSION/snapshot.json. Write it once, with that release."""

import inspect
import json
import sys
import warnings

import jax.numpy as jnp

import elsurvey as els


def surface():
    """Each public name, with the parameters of those that users call."""
    found = {}
    for module in (els, els.sampling, els.datasets, els.engine):
        for name in module.__all__:
            member = getattr(module, name)
            found[f"{module.__name__}.{name}"] = _parameters(member)
            for attribute in dir(member) if inspect.isclass(member) else ():
                if not attribute.startswith("_") and not any(
                    hasattr(base, attribute) for base in (int, tuple, ValueError)
                ):
                    found[f"{module.__name__}.{name}.{attribute}"] = _parameters(getattr(member, attribute))
    return found


def _parameters(member):
    constructed = member is els.Design or (inspect.isclass(member) and hasattr(member, "draw"))
    if not (constructed or inspect.isfunction(member) or inspect.ismethod(member)):
        return []
    return [
        str(parameter.replace(annotation=parameter.empty))
        for parameter in inspect.signature(member).parameters.values()
    ]


def numbers(small_sample):
    survey = els.datasets.household_survey()[::3]
    design = els.Design(survey, weight="weight", strata="region", cluster="district", small_sample=small_sample)
    model = design.fit(els.glm("owner ~ age", family="binomial"))
    fits = {
        "mean": design.fit(els.mean("income"), where=survey["age"] > 40),
        "median": design.fit(els.quantile("income", 0.5)),
        "calibrated": design.calibrate(means={"age": 50}).fit(els.mean("income")),
        "logistic": model,
        "odds": model.derive(lambda theta: jnp.exp(theta[0] + 40 * theta[1])),
    }
    return {
        name: fit.to_frame()[["estimate", "se", "lower", "upper"]].to_numpy().tolist() for name, fit in fits.items()
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with open(sys.argv[1], "w") as file:
        json.dump({"surface": surface(), "default": numbers(True), "published": numbers(False)}, file, indent=1)
