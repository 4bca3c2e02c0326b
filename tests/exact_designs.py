"""Each design's chance of every sample, from its definition. A sample is a sorted tuple of units."""

import itertools
from collections import Counter

import numpy as np
from scipy import integrate

from elsurvey.sampling import inclusion_probabilities


def subsets(units, n):
    return [list(sample) for sample in itertools.combinations(range(units), n)]


def scaled(samples, weights):
    return Counter({tuple(sample): weight / sum(weights) for sample, weight in zip(samples, weights)})


def simple(size, n):
    samples = subsets(len(size), n)
    return scaled(samples, [1] * len(samples))


def with_replacement(size, n):
    chances = Counter()
    for draws in itertools.product(range(len(size)), repeat=n):
        chances[tuple(sorted(draws))] += np.prod(size[list(draws)] / size.sum())
    return chances


def rhc(size, n):
    chances, cuts = Counter(), np.cumsum([0, *map(len, np.array_split(size, n))])
    splits = {
        tuple(frozenset(order[a:b]) for a, b in itertools.pairwise(cuts))
        for order in itertools.permutations(range(len(size)))
    }
    for groups in splits:
        totals = np.prod([size[list(group)].sum() for group in groups])
        for sample in itertools.product(*groups):
            chances[tuple(sorted(sample))] += size[list(sample)].prod() / totals / len(splits)
    return chances


def beside_certain_units(design):
    def whole(size, n):
        p = inclusion_probabilities(size, n)
        certain, others = np.flatnonzero(p == 1), np.flatnonzero(p < 1)
        rest = design(p[others], n - len(certain)) if len(others) else {(): 1.0}
        return Counter({tuple(sorted([*certain, *others[list(sample)]])): chance for sample, chance in rest.items()})

    return whole


@beside_certain_units
def systematic(p, n):
    chances, orders = Counter(), np.array(list(itertools.permutations(range(len(p)))))
    for order in orders:
        edges = np.cumsum(p[order])[:-1]
        for low, high in itertools.pairwise(np.sort([0, *edges % 1, 1])):
            if high - low > 1e-12:
                sample = order[np.searchsorted(edges, np.arange(n) + (low + high) / 2)]
                chances[tuple(sorted(sample))] += (high - low) / len(orders)
    return chances


@beside_certain_units
def sampford(p, n):
    samples = subsets(len(p), n)
    return scaled(samples, [np.prod(p[sample] / (1 - p[sample])) * (1 - p[sample]).sum() for sample in samples])


@beside_certain_units
def conditional_poisson(p, n):
    """The greatest entropy with these probabilities, by iterative proportional fitting."""
    samples = subsets(len(p), n)
    holds, chance = np.array([np.isin(range(len(p)), sample) for sample in samples]), np.ones(len(samples))
    for unit in list(range(len(p))) * 300:
        inside = holds[:, unit]
        chance *= np.where(inside, p[unit] / chance[inside].sum(), (1 - p[unit]) / chance[~inside].sum())
    return scaled(samples, chance)


@beside_certain_units
def pareto(p, n):
    """The sample's largest ranking number is t, and all others are above it."""
    odds, samples = p / (1 - p), subsets(len(p), n)

    def density(t, sample):
        below = odds * t / (1 + odds * t)
        return below[sample].prod() * np.delete(1 - below, sample).prod() * (1 - below[sample]).sum() / t

    return scaled(samples, [integrate.quad(density, 0, np.inf, args=(sample,))[0] for sample in samples])


@beside_certain_units
def chao(p, n):
    chances, before = Counter({tuple(range(n)): 1.0}), np.ones(n)
    for k in range(n, len(p)):
        now, following = inclusion_probabilities(p[: k + 1], n), Counter()
        for sample, chance in chances.items():
            following[sample] += chance * (1 - now[k])
            for unit in sample:
                following[(*(other for other in sample if other != unit), k)] += chance * (1 - now[unit] / before[unit])
        chances, before = following, now
    return chances
