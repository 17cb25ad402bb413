"""Draws of a count that is still being reported, against the conditional distribution of a Gaussian pair."""

import numpy as np
import pytest
from scipy import stats

from bayessir.data.nowcasting import Revisions, final_counts

DRAWS, MEAN, VARIANCE = 40_000, 1000.0, 90_000.0
NORMAL = stats.norm.ppf((np.arange(400) + 0.5) / 400)


def drawn(reported, share=0.6, wild=0.0, upward=0.0, gross=0.0, shape=NORMAL):
    law = Revisions(*np.array([[0, share, 2.0, 0.004, 0, wild, 0, upward]]).T, shape[None])
    moments = np.full((DRAWS, 1), MEAN), np.full((DRAWS, 1), VARIANCE)
    return final_counts(law, np.array([reported]), *moments, np.array([gross]), np.random.default_rng(0))


@pytest.mark.parametrize("share", [0.6, 1.2])
def test_the_draws_have_the_moments_of_a_regression(share):
    rng = np.random.default_rng(1)
    final = rng.gamma(MEAN**2 / VARIANCE, VARIANCE / MEAN, 400_000)
    report = rng.normal(share * final, np.sqrt(2 * final + 0.004 * final**2))
    line = np.polyfit(report, final, 1)
    draws = drawn(800, share)
    assert draws.mean() == pytest.approx(np.polyval(line, 800), rel=0.003)
    assert draws.std() == pytest.approx((final - np.polyval(line, report)).std(), rel=0.015)


def test_a_missing_report_leaves_the_models_own_moments():
    draws = drawn(np.nan)
    assert (draws.mean(), draws.var()) == pytest.approx((MEAN, VARIANCE), rel=0.025)


def test_a_report_that_is_far_too_low_may_yet_be_mended():
    # Half of such errors are of the kind that gets mended, so 40% of the draws ignore the report.
    mixed = drawn(100, wild=0.01, gross=0.8).mean()
    assert mixed == pytest.approx(0.4 * MEAN + 0.6 * drawn(100).mean(), rel=0.015)
    assert drawn(900, wild=0.01, gross=0.8).mean() == pytest.approx(drawn(900).mean(), rel=0.003)


def test_a_report_that_errs_high_means_a_lower_count():
    assert drawn(600, shape=np.ones(1)).max() < MEAN < drawn(600, shape=-np.ones(1)).min()


def test_a_count_that_is_never_lowered_is_at_least_its_report():
    assert drawn(1500, 0.99, upward=1).min() >= 1500 > drawn(1500, 0.99).min()
