import numpy as np
import pytest

import jaxterm as jt
from tests.filters.cases import case, dense_normal, quick_jit


def assert_near_truth(found, truth, mass, tolerance):
    """Errors are measured in standard deviations of the true law."""
    mean, sd = truth.moments(mass)
    assert found.likelihood.status == "ok"
    assert np.abs((found.mean - mean) / sd).max() < tolerance
    assert np.abs(found.sd / sd - 1).max() < 2 * tolerance
    for end, probability in ((found.low, 0.05), (found.high, 0.95)):
        assert np.abs((end - truth.quantile(mass, probability)) / sd).max() < 3 * tolerance + 0.08


def assert_paths_follow(paths, truth):
    mean, sd = truth.moments(truth.smoothed)
    assert paths.shape[1:] == mean.shape
    assert paths.min() >= 0
    assert np.abs((paths.mean(0) - mean) / sd).max() < 5 / np.sqrt(len(paths))
    # Dates 9 and 10 have no yields, so only joint draws make them move together.
    assert np.corrcoef(paths[:, 9, 1], paths[:, 10, 1])[0, 1] > 0.25


@pytest.mark.slow
def test_the_quadrature_filters_two_factors():
    _, *arguments, truth = case(2)
    found = quick_jit(lambda: jt.filter(*arguments, coverage=0.9))()
    assert_near_truth(found, truth, truth.filtered, 1e-4)
    assert found.paths is None


def test_the_quadrature_smooths_two_factors_and_draws_paths():
    _, *arguments, truth = case(2)
    found = quick_jit(lambda: jt.smooth(*arguments, coverage=0.9, paths=1000, key=0))()
    assert found.likelihood.value == pytest.approx(truth.loglik, abs=1e-5)
    assert_near_truth(found, truth, truth.smoothed, 1e-4)
    assert_paths_follow(found.paths, truth)


@pytest.mark.slow
def test_particles_filter_two_factors():
    _, *arguments, truth = case(2)
    found = quick_jit(lambda: jt.filter(*arguments, coverage=0.9, particles=20_000, key=0))()
    assert_near_truth(found, truth, truth.filtered, 5 / np.sqrt(found.likelihood.ess.min()))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("smoother", "count"),
    [("backward", 2000), pytest.param("ancestral", 20_000, marks=pytest.mark.validate)],
)
def test_particles_smooth_two_factors_and_draw_paths(smoother, count):
    _, *arguments, truth = case(2)
    options = {
        "coverage": 0.9,
        "particles": count,
        "threshold": 0.9,
        "smoother": smoother,
        "paths": 400,
    }
    found = quick_jit(lambda: jt.smooth(*arguments, key=0, **options))()
    assert found.likelihood.resamplings > 0
    assert_near_truth(found, truth, truth.smoothed, 0.15)
    assert_paths_follow(found.paths, truth)


def test_the_kalman_smoother_and_its_paths_match_one_large_normal():
    model, panel = jt.Vasicek(2), case(2).panel
    params = model.params(
        kappa=[0.3, 1.0],
        theta=0.015,
        sigma=[0.01, 0.02],
        kappa_q=[0.0, 1.5],
        drift_q=0.005,
        noise=3e-3,
    )
    filtered, smoothed = quick_jit(
        lambda params: (
            jt.filter(model, params, panel),
            jt.smooth(model, params, panel, paths=4000, key=0),
        )
    )(params)
    loglik, mean, covariance = dense_normal(model, params, panel)
    sd = np.sqrt(np.diag(covariance))
    assert smoothed.likelihood.method == "kalman"
    assert smoothed.likelihood.value == pytest.approx(loglik, abs=1e-8)
    np.testing.assert_allclose(smoothed.mean, mean, atol=1e-10)
    np.testing.assert_allclose((smoothed.high - mean).ravel(), 1.959964 * sd, rtol=1e-6)
    standard = (smoothed.paths - mean).reshape(4000, -1) / sd
    moments = standard.T @ standard / 4000
    np.testing.assert_allclose(moments, covariance / np.outer(sd, sd), atol=5 * np.sqrt(2 / 4000))

    early = jt.Panel(panel.yields[:12], panel.maturities, panel.dt[:11])
    np.testing.assert_allclose(
        filtered.mean[11], dense_normal(model, params, early)[1][-1], atol=1e-10
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"coverage": 95}, "coverage is 95"),
        ({"paths": -1}, "paths must be"),
        ({"paths": 5, "key": "x"}, "key"),
        ({"smoother": "ancestral"}, 'method="particle"'),
        ({"smoother": "forward"}, "'backward'"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(jt.InputError, match=words):
        jt.smooth(*case(1)[1:4], **options)
