"""A hidden Markov model with two states and Gaussian emissions, filtered forward only. State 1 is the active one."""

import math

import numpy as np

from craniux import Array


def fit_transitions(states: Array, continues: Array) -> Array:
    """From x to. `continues` says which states directly follow the one before. Each count starts at one."""
    counts = np.ones((2, 2))
    after = np.flatnonzero(continues[1:]) + 1
    np.add.at(counts, (states[after - 1], states[after]), 1)
    return np.asarray(counts / counts.sum(axis=1, keepdims=True))


def fit_emissions(scores: Array, states: Array) -> tuple[Array, float]:
    """Each state's mean score, and their common variance. Scores that point the wrong way count as no evidence."""
    means = np.array([scores[states == 0].mean(), scores[states == 1].mean()])
    if means[1] < means[0]:
        means[:] = scores.mean()
    return means, max(float(np.mean((scores - means[states]) ** 2)), 1e-12)


def forward_step(belief: float, score: float, transitions: Array, means: Array, variance: float) -> float:
    """The probability of state 1 after one more score, given its probability before."""
    prior = (1 - belief) * transitions[0, 1] + belief * transitions[1, 1]
    evidence = (means[1] - means[0]) * (score - (means[0] + means[1]) / 2) / variance
    return 0.5 + 0.5 * math.tanh((math.log(prior / (1 - prior)) + evidence) / 2)


def forward(scores: Array, continues: Array, transitions: Array, means: Array, variance: float) -> Array:
    """The probability of state 1 at each score, from it and earlier ones. Each stretch starts at rest."""
    beliefs, belief = np.empty(len(scores)), 0.0
    for position, score in enumerate(scores):
        belief = forward_step(belief if continues[position] else 0.0, score, transitions, means, variance)
        beliefs[position] = belief
    return beliefs
