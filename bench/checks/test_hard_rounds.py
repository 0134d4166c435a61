"""Rounds on hard problems end on the simulator's own posterior."""

import pytest

import settling


@pytest.mark.parametrize("kind", ["two modes", "narrow peak", "kink", "failing region"])
def test_a_hard_problem_ends_on_the_simulators_own_posterior(kind):
    found = settling.trial(kind, 500)
    assert found["settled"] or kind == "kink"  # there a smooth kernel may never be sure
    assert max(found["shift"], found["sd error"]) < 0.2
