"""The draws of studies with specimens, against dense algebra and quadrature."""

import numpy as np
import pytest

from osscal._inference.specimens.chains import SpecimenChains
from populations import (
    NAMES,
    assert_matches,
    calibrated,
    exact,
    settings_of,
    table_of,
)


@pytest.mark.parametrize(
    ("spread", "noise"),
    [(0.0, 0.3), (0.2, 0.3), (1.0, 0.05)],
    ids=["no spread", "half shrunk", "sharp specimens"],
)
def test_it_mixes_whatever_the_tests_say_of_a_specimen(spread, noise):
    table = table_of(20, spread, noise)
    result = calibrated(settings_of(table, noise))
    assert_matches(result, NAMES, *exact(table, [(0.0, noise**2 * np.eye(len(table)))]))


def test_a_wrong_jacobian_is_seen(monkeypatch):
    table, taken = table_of(20, 0.2, 0.3), SpecimenChains._take

    def leaning(self, rng, t, rows, patch, gain):
        return taken(self, rng, t, rows, patch, gain + 3 * (t - self.t)[:, 2])

    monkeypatch.setattr(SpecimenChains, "_take", leaning)
    result = calibrated(settings_of(table, 0.3))
    with pytest.raises(AssertionError):
        assert_matches(result, NAMES, *exact(table, [(0.0, 0.09 * np.eye(len(table)))]))
