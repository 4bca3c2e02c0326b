"""What any sampler must satisfy. Add a new sampler to `SAMPLERS`; docs/extending/sampler.md has a worked example."""

import dis
import inspect
import pickle
import tempfile

import cloudpickle
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import elsurvey as els
from elsurvey import sampling
from elsurvey.sampling.plan import FirstStagePlan
from elsurvey.sampling.streams import SAMPLING_STREAM, generators, key_words, replicate_key
from elsurvey.tables.table import Table

SEED = 7
DRAWS = 4000
REPLICATIONS = 6
# A correct sampler fails a test of its weights under about this share of seeds.
FALSE_ALARM = 1e-4
TOTAL = els.total("y")
# The attributes in which `Sampler` keeps its own arguments.
RESERVED = {"_n", "_size", "_strata"}


def make_population():
    """60 rows in 2 strata and 16 clusters. Row 9 is so large that a sample of 12 in proportion to size must take it."""
    generator = np.random.default_rng(0)
    size = generator.uniform(1, 4, 60)
    size[9] = 20
    cluster = np.repeat(np.arange(16), [2, 3, 4, 6] * 4)
    columns = {"y": size + generator.exponential(size=60), "size": size, "stratum": cluster % 2, "cluster": cluster}
    return pd.DataFrame(columns)


POPULATION = make_population()


def check_sampler(sampler, *, others=(), takes_key=True, bias=0.0, population=POPULATION):
    """Fail with an AssertionError unless `sampler` does what every sampler must.

    others      samplers that each differ from it in one argument. A checkpoint must tell them from it
    takes_key   False for a sampler that draws only under an integer seed. It must then refuse a key clearly
    bias        how far a row's expected weight may be from 1, for a design whose probabilities are approximate
    population  a small data frame with a numeric column "y". The default also has "size", "stratum" and "cluster"
    """
    check_no_reserved_attribute_is_set(sampler)
    key = jax.random.key(SEED)
    for seed in (SEED, key) if takes_key else (SEED,):
        check_the_seed_decides_the_sample(sampler, population, seed)
        check_the_weights_are_unbiased(sampler, population, seed, bias)
        check_a_study_uses_the_drawn_samples(sampler, population, seed)
    if not takes_key:
        check_a_key_is_refused(sampler, population, key)
    check_a_checkpoint_knows_the_sampler(sampler, others, population)


def check_no_reserved_attribute_is_set(sampler):
    """Read the subclasses' `__init__` for assignments, since the sampler itself shows no trace of an overwriting."""
    kind = type(sampler)
    if kind._plan_for is not sampling.Sampler._plan_for:  # it reads its arguments itself, as `TwoStage` does
        return
    for subclass in kind.__mro__[: kind.__mro__.index(sampling.Sampler)]:
        if "__init__" in vars(subclass):
            instructions = dis.get_instructions(inspect.unwrap(subclass.__init__))
            reserved = RESERVED & {step.argval for step in instructions if step.opname == "STORE_ATTR"}
            assert not reserved, f"{subclass.__name__} sets {sorted(reserved)}, which Sampler reserves for itself"


def copy_of(sampler):
    """The sampler as another process would get it."""
    return pickle.loads(cloudpickle.dumps(sampler))


def check_the_seed_decides_the_sample(sampler, population, seed):
    def samples(sampler):
        return [sampler.draw(population, seed=seed, replicate=j) for j in range(REPLICATIONS)]

    designs = samples(sampler)
    for design, again in zip(designs, samples(copy_of(sampler))):
        assert design.data.index.equals(again.data.index), "the same seed gave another sample"
        assert np.array_equal(design.weights, again.weights), "the same seed gave other weights"
        assert (design.weights > 0).all(), "a drawn row has no positive weight"
        assert np.array_equal(design.data["y"], population["y"].iloc[design.data.index]), "a row has a wrong position"
    assert len({tuple(design.data.index) for design in designs}) > 1, "every replicate is the same sample"


def draw_many(plan, seed):
    """The picks of the first `DRAWS` replicates. Drawn together, they are far quicker than by `draw`."""
    if isinstance(seed, int) and not plan.needs_key:
        return plan.draw(generators(seed, range(DRAWS)))

    seed_words = key_words(seed)

    def draw_with_key(replicates):
        return plan.draw_with_key(replicate_key(seed_words, replicates, SAMPLING_STREAM), replicates)

    replicates = np.arange(DRAWS, dtype=np.uint32)
    if not plan.needs_compiling:
        return draw_with_key(replicates)
    with jax.enable_x64():
        return jax.tree.map(np.asarray, jax.jit(jax.vmap(draw_with_key))(replicates))


def check_the_weights_are_unbiased(sampler, population, seed, bias):
    """Each row's weight, or 0 if it is not drawn, has the mean 1. So a row of weight 1/π is drawn π of the time."""
    plan = sampler._plan_for_study(Table(population)).widened()
    picks = draw_many(plan, seed)
    weight = plan.declaration.sample(picks, small_sample=True, fpc=True).weight
    weight_of_row = np.zeros((DRAWS, len(population)))
    np.add.at(weight_of_row, (np.arange(DRAWS)[:, None], picks["index"]), weight)

    # The total of y shows a slight bias that many rows share.
    y = population["y"].to_numpy()
    over_truth = np.column_stack([weight_of_row, weight_of_row @ y / y.sum()])
    names = [f"row {row}'s weight" for row in range(len(population))] + ["the estimated total of y over the truth"]
    noise = stats.norm.isf(FALSE_ALARM / 2 / len(names)) * stats.sem(over_truth)
    for name, mean, allowed in zip(names, over_truth.mean(axis=0), noise + bias + 1e-9):
        assert abs(mean - 1) <= allowed, f"the weights are biased: the mean of {name} is {mean:.3f}, and should be 1"

    if isinstance(plan, FirstStagePlan) and "group_total" not in picks:  # RHC has a correction of its own
        first_stage = sampler._first if isinstance(sampler, sampling.TwoStage) else sampler
        if not first_stage._with_replacement:
            assert "fpc" in picks, 'the draw has no "fpc". Return one, or set _with_replacement = True on the class'
    if "fpc" in picks:
        is_drawn = picks["weight"] > 0
        assert np.allclose((picks["fpc"] * picks["weight"])[is_drawn], 1), "the fpc is not one over the weight"


def study(sampler, population, **options):
    return els.simulate(population, sampler, TOTAL, methods="wald", replications=REPLICATIONS, compile=False, **options)


def check_a_study_uses_the_drawn_samples(sampler, population, seed):
    """Replicate j is `draw(replicate=j)`, with the same design, however the study is cut into chunks."""
    fits = [sampler.draw(population, seed=seed, replicate=j).fit(TOTAL) for j in range(REPLICATIONS)]
    drawn = [[fit.estimate[0], *fit.confint(method="wald")[0]] for fit in fits]
    for chunk_size in (None, REPLICATIONS - 1):
        replicates = study(sampler, population, seed=seed, chunk_size=chunk_size).replicates()
        simulated = replicates[["estimate", "lower", "upper"]]
        np.testing.assert_allclose(simulated, drawn, rtol=1e-9, err_msg="a study's replicate is not the drawn sample")


def refusal(call, *arguments, **options):
    """The message of the ElsurveyError that the call raises, or "" if it raises none."""
    try:
        call(*arguments, **options)
    except els.ElsurveyError as error:
        return str(error)
    return ""


def check_a_key_is_refused(sampler, population, key):
    for message in (refusal(sampler.draw, population, seed=key), refusal(study, sampler, population, seed=key)):
        assert "cannot draw under a JAX key" in message, "takes_key is False, but a key was not refused"


def check_a_checkpoint_knows_the_sampler(sampler, others, population):
    with tempfile.TemporaryDirectory() as folder:
        study(sampler, population, checkpoint=folder)
        assert not refusal(study, copy_of(sampler), population, checkpoint=folder), "it cannot resume its own study"
        for other in others:
            message = refusal(study, other, population, checkpoint=folder)
            assert "another sampler" in message, f"{other!r} resumed the checkpoint of {sampler!r}"


def first_of_a_shuffle(n):
    return sampling.Custom(lambda key, population: (jax.random.permutation(key, 60)[:n], n / 60))


def listed_samples(seed):
    orders = np.random.default_rng(seed).random((DRAWS, 60)).argsort(axis=1)
    return sampling.Given(orders[:, :12], 12 / 60)


def by_size(kind, **options):
    """The arguments of `check_sampler` for a sampler that takes `size`, `n` and `strata`."""
    others = [kind(None, 12), kind("size", 11), kind("size", 12, strata="stratum")]
    return {"sampler": kind("size", 12), "others": others, **options}


def two_stage(first, m):
    others = [sampling.TwoStage(first, "cluster", m + 1), sampling.TwoStage(sampling.Simple(3), "cluster", m)]
    return {"sampler": sampling.TwoStage(first, "cluster", m), "others": others}


SAMPLERS = {
    "Chao": by_size(sampling.Chao),
    "ConditionalPoisson": by_size(sampling.ConditionalPoisson),
    "Custom": {"sampler": first_of_a_shuffle(12), "others": [first_of_a_shuffle(11)]},
    "Given": {"sampler": listed_samples(0), "others": [listed_samples(1)]},
    "Pareto": by_size(sampling.Pareto, bias=0.01),
    "Poisson": by_size(sampling.Poisson),
    "RHC": by_size(sampling.RHC),
    "Sampford": by_size(sampling.Sampford),
    "Simple": {"sampler": sampling.Simple(12), "others": [sampling.Simple(11), sampling.Simple(12, strata="stratum")]},
    "Systematic": by_size(sampling.Systematic),
    "Systematic in strata": {"sampler": sampling.Systematic("size", {0: 8, 1: 12}, strata="stratum")},
    "TwoStage": two_stage(sampling.Sampford(None, 6), m=2),
    "TwoStage with replacement": two_stage(sampling.WithReplacement("size", 8), m=3),
    "WithReplacement": by_size(sampling.WithReplacement),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_the_sampler_conforms(name):
    check_sampler(**SAMPLERS[name])


def test_every_public_sampler_is_checked():
    public = {name for name in sampling.__all__ if isinstance(getattr(sampling, name), type)}
    assert public - {"Sampler"} == {type(case["sampler"]).__name__ for case in SAMPLERS.values()}


class Successive(sampling.Sampler):
    """A well-known mistake: each draw is in proportion to size, but the inclusion probabilities then are not."""

    def _prepare_stratum(self, size, n):
        claimed = sampling.inclusion_probabilities(size, n)

        def draw(streams):
            index = np.array([stream.choice(len(size), n, replace=False, p=size / size.sum()) for stream in streams])
            return {"index": index, "weight": 1 / claimed[index], "fpc": claimed[index]}

        return draw


class Unseeded(sampling.Sampler):
    """It ignores the generators that it is given."""

    def _prepare_stratum(self, size, n):
        generator = np.random.default_rng(0)

        def draw(streams):
            index = np.array([generator.choice(len(size), n, replace=False) for _ in streams])
            return {"index": index, "weight": np.full((1, n), len(size) / n)}

        return draw


class Forgetful(sampling.Simple):
    """It leaves its sample size out of its signature."""

    def _arguments(self):
        return super()._arguments() | {"n": None}


class WithEntries(sampling.Sampler):
    """A simple random sample, whose draw returns its index, weight and fpc under these names. None leaves one out."""

    def __init__(self, *names):
        super().__init__(None, 12)
        self._names = names

    def _prepare_stratum(self, size, n):
        def draw(streams):
            index = np.array([stream.choice(len(size), n, replace=False) for stream in streams])
            probability = np.full(index.shape, n / len(size))
            return {name: array for name, array in zip(self._names, [index, 1 / probability, probability]) if name}

        return draw


class Overwriting(sampling.Systematic):
    """It keeps an argument of its own where the base keeps the sample size."""

    def __init__(self, size, n, starts):
        super().__init__(size, n)
        self._n = starts


@pytest.mark.parametrize(
    ("names", "message"),
    [(("index", "weight", "fcp"), "'fcp'.*fpc"), (("index", None, "fpc"), "must return the entries")],
)
def test_a_draw_with_wrong_entries_is_refused(names, message):
    with pytest.raises(els.ElsurveyError, match=message):
        WithEntries(*names).draw(POPULATION, seed=0)


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("the weights are biased", {"sampler": Successive("size", 12), "takes_key": False}),
        ("the same seed gave another sample", {"sampler": Unseeded(None, 12), "takes_key": False}),
        ("resumed the checkpoint", {"sampler": Forgetful(12), "others": [Forgetful(11)]}),
        ("a key was not refused", {"sampler": sampling.Simple(12), "takes_key": False}),
        ('the draw has no "fpc"', {"sampler": WithEntries("index", "weight"), "takes_key": False}),
        ("which Sampler reserves", {"sampler": Overwriting("size", 12, starts=3)}),
    ],
    ids=["biased", "unseeded", "forgetful", "takes a key", "no fpc", "overwriting"],
)
def test_a_faulty_sampler_fails(message, arguments):
    with pytest.raises(AssertionError, match=message):
        check_sampler(**arguments)
