"""How the portfolio shares evaluations among searches whose gains the test decides."""

import itertools
from collections import Counter

import numpy as np
import pytest
from searching import evaluate, state_with

from mads_tgp_jax.mads.state import Trial
from mads_tgp_jax.search.hybrid.portfolio import Member, Portfolio, Rewards


class Random:
    def __init__(self, name):
        self.name = name

    def propose(self, state):
        yield Trial(state.rng.uniform(-2, 2, 2), self.name)


class Idle:
    def propose(self, state):
        return iter(())


class Broken:
    def propose(self, state):
        raise ArithmeticError("diverged")


def member(search, weight):
    return Member(search.propose, lambda _: weight)


def shares(members, gaining=None, count=300, poll=0.01):
    """The turns of each search, and the polls. Only the search named `gaining` improves."""
    state, turns = state_with(lambda x: 0.0, [[0, 0]]), Counter()
    portfolio = Portfolio(members, lambda: poll, Rewards(), [])
    while len(state.cache) <= count and turns["poll"] < count:
        for trial in itertools.islice(portfolio.propose(state), count + 1 - len(state.cache)):
            turns[trial.step] += 1
            f = state.barrier.best.f - 1 if trial.step == gaining else 1.0
            evaluate(state, lambda x, f=f: f, trial.x)
        turns["poll"] += len(state.cache) <= count
    return turns


def pair():
    return [member(Random("light"), 0.02), member(Random("heavy"), 0.06)]


def test_without_gains_the_shares_follow_the_base_weights():
    turns = shares(pair(), poll=0.02)
    assert turns["heavy"] == pytest.approx(3 * turns["light"], abs=4)
    # The poll has a fifth of the weight, and each poll costs four evaluations.
    assert turns["poll"] == pytest.approx(300 / 5 / 4, abs=1)


def test_a_search_that_gains_gets_most_turns_and_starves_no_other():
    turns = shares(pair(), gaining="light", count=600)
    assert turns["light"] > 5 * turns["heavy"] > 0
    assert turns["poll"] > 0


def test_a_gain_is_rewarded_by_its_size_beside_the_latest_ones():
    state, rewards = state_with(lambda x: 0.0, [[0, 0]]), Rewards()
    values = -np.cumsum([1, 1, 1, 1, 1, 0.05, 1, 0])
    earned = [
        rewards.reward(state, evaluate(state, lambda x, f=f: f, [0.01 * (i + 1), 0]))
        for i, f in enumerate(values)
    ]
    assert earned[-2] > 0.8 > 20 * earned[-3] > earned[-1] == 0


def test_a_run_stalls_without_real_gains_until_the_next():
    state, rewards, stalls = state_with(lambda x: 0.0, [[0, 0]]), Rewards(), []
    values = [-1.0, -2.0, *(-2 - 1e-6 * np.arange(1, 21)), -3.0]
    for i, f in enumerate(values):
        rewards.reward(state, evaluate(state, lambda x, f=f: f, [0.01 * (i + 1), 0]))
        stalls.append(rewards.has_stalled)
    assert stalls == [False] * 20 + [True, True, False]


def test_an_idle_search_passes_its_turns_on():
    assert shares([member(Idle(), 0.9), member(Random("busy"), 0.01)])["busy"] == 300
    assert shares([member(Idle(), 0.9)]) == {"poll": 300}


def test_a_search_that_raises_warns_once_and_the_others_go_on():
    with pytest.warns(RuntimeWarning, match="diverged") as caught:
        turns = shares([member(Broken(), 0.9), member(Random("sound"), 0.01)])
    assert (len(caught), turns["sound"]) == (1, 300)
