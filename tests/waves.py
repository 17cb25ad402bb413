"""Simulated waves of whole people, from a simulator that is none of the project's."""

import numpy as np


def wave(size, R0, generation, rng, days=400, factor=None, reported=0.5, first=5):
    """Daily reports of a chain-binomial SEIR wave. `factor(day)` multiplies transmission."""
    susceptible, exposed, infectious, counts = size - 2 * first, first, first, []
    stage = min(2 / generation, 0.95)
    for day in range(days):
        force = R0 * stage * infectious / size * (factor(day) if factor else 1)
        new, ill, gone = rng.binomial([susceptible, exposed, infectious], [-np.expm1(-force), stage, stage])
        susceptible, exposed, infectious = susceptible - new, exposed + new - ill, infectious + ill - gone
        counts.append(rng.binomial(ill, reported))
    return np.array(counts, float)
