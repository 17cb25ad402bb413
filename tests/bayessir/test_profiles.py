"""Profile likelihoods, against a regression's closed form and a known noisy curve."""

import numpy as np
import pytest
from scipy import stats

import bayessir
import comparisons
from bayessir.methods.particles.profiles import crossings
from kalman.errors import InputError

# A straight line with normal errors: A = first + slope × day.
LINE = bayessir.Model(
    {"A": "first"},
    [bayessir.Flow(None, "A", "slope", pool=1)],
    [bayessir.Stream("seen", "A", likelihood="normal")],
    {"first": "LogNormal(4, 1)", "slope": "LogNormal(0, 1)", "sd_seen": "LogNormal(1, 1)"},
    integrator="euler",
)
DAYS = np.arange(20)
ERRORS = np.random.default_rng(0).normal(0, 4, 20)


def test_the_profile_of_a_slope_is_that_of_least_squares():
    y = 50 + 2 * DAYS + ERRORS
    found, line = bayessir.profile(LINE, y, "slope"), stats.linregress(DAYS, y)
    squares = [20 * np.var(y - slope * DAYS) for slope in found["slope"].values]
    np.testing.assert_allclose(found["log_likelihood"], -10 * (np.log(np.pi * np.array(squares) / 10) + 1))
    reach = line.stderr * np.sqrt(18 * np.expm1(stats.chi2.ppf(0.95, 1) / 20))
    np.testing.assert_allclose(found["interval"], line.slope + np.array([-reach, reach]), atol=0.003 * reach)
    assert float(found["estimate"]) == pytest.approx(line.slope, rel=1e-4)
    assert not found["open_ended"].any() and not found.attrs["warnings"]


def test_an_interval_that_reaches_the_end_of_the_range_says_so(tmp_path):
    level = 50 + ERRORS - stats.linregress(DAYS, ERRORS).slope * DAYS
    with pytest.warns(bayessir.FitWarning, match="reaches the end of its range, 0: .* no lower limit"):
        found = bayessir.profile(LINE, level, "slope")
    assert found["interval"][0] == 0 and list(found["open_ended"]) == [True, False]
    assert "0 (the end of its range)" in comparisons.plot_profile(found).axes[0].get_title("left")
    found.to_netcdf(tmp_path / "profile.nc")


def test_a_lone_parameter_has_a_profile_too():
    y = 50 + 2 * DAYS + ERRORS
    found = bayessir.profile(LINE.with_parameters(slope=2, sd_seen=4), y, "first")
    expected = stats.norm(50 + ERRORS.mean(), 4 / 20**0.5).interval(0.95)
    np.testing.assert_allclose(found["interval"], expected, atol=0.01)


def test_intervals_from_noisy_heights_keep_their_coverage():
    rng, held, hits = np.random.default_rng(0), np.linspace(-6, 6, 21), []
    for estimate in stats.norm.ppf((np.arange(1000) + 0.5) / 1000):
        heights = rng.normal(-((held - estimate) ** 2) / 2, 1)
        low, high = crossings(held, heights, np.ones(21))[1]
        hits.append(low < 0 < high)
    assert np.mean(hits) == pytest.approx(0.95, abs=0.02)


@pytest.mark.parametrize(
    ("parameter", "options", "message"),
    [
        ("slop", {}, "slope"),
        ("first", {}, "is fixed"),
        (["slope"], {}, "name of one parameter"),
        ("slope", {"method": "nuts"}, "kalman-ml"),
        ("slope", {"method": "kalman-ml", "particles": 100}, "uses no particles"),
    ],
)
def test_bad_requests_are_refused(parameter, options, message):
    with pytest.raises(InputError, match=message):
        bayessir.profile(LINE.with_parameters(first=50), 50 + ERRORS, parameter, **options)
