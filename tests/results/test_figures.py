import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxterm as jt
from tests import shadow
from tests.fits import cir_fit, given_fit, unconverged
from tests.models import real_rates


def drawn(name, fit, *arguments, **options):
    return getattr(jt.plot, name)(fit, *arguments, ax=Figure(), **options).axes


def texts(axes):
    return [text.get_text() for ax in axes for text in ax.texts]


@pytest.mark.filterwarnings("ignore::jaxterm.ConvergenceWarning")
@pytest.mark.parametrize("name", sorted({*jt.plot.__all__} - {"scenarios"}))
def test_figures_draw_on_the_axes_given_and_own_up_to_an_unconverged_fit(name):
    fit, settings, figures = cir_fit(spread=0.1), dict(matplotlib.rcParams), plt.get_fignums()
    if name in {"shadow_rate", "lift_off"}:
        fit = given_fit(shadow.MODEL, shadow.TRUTH, [[0.02], [0.0], [-0.02]], draws=250)
    if name == "breakeven":
        model = real_rates.model()
        sim = real_rates.simulated(model, params := real_rates.params(model))
        fit = given_fit(model, params, sim.states, panel=sim.panel, draws=10)
    names = {"traces": ["noise"], "marginals": ["kappa[1]"], "pairs": ["sigma"]}.get(name, [])
    for case, stamps in [(fit, []), (unconverged(fit), ["NOT CONVERGED"])]:
        ax = Figure().subplots()
        assert getattr(jt.plot, name)(case, *names, ax=ax) is ax.figure
        assert ax.has_data()
        assert texts([ax]) == stamps
    assert (dict(matplotlib.rcParams), plt.get_fignums()) == (settings, figures)


def test_a_band_is_the_posteriors_own_in_percent():
    fit = cir_fit(spread=0.1)
    (ax,) = drawn("term_premium", fit, "5Y", level=0.8)
    premium = fit.term_premium(5)
    edge = np.unique(ax.collections[0].get_paths()[0].vertices[:, 1])
    np.testing.assert_allclose(edge, np.unique(100 * np.array(premium.band(0.8))))
    np.testing.assert_allclose(ax.lines[1].get_ydata(), 100 * premium.quantile(0.5)[:, 0])


def test_a_fan_starts_at_the_last_date_and_reaches_the_horizon():
    fit = cir_fit()
    past, median = drawn("fan", fit, "1Y", 2)[0].lines
    assert median.get_ydata()[0] == pytest.approx(past.get_ydata()[-1])
    assert median.get_xdata()[[0, -1]].astype("M8[D]").astype(str).tolist() == [
        "2020-03-01",
        "2022-03-01",
    ]


def test_estimates_are_marked_by_a_line_or_by_an_arrow_if_far_off():
    fit = cir_fit(spread=0.1)
    params = jt.Params({"kappa": np.array([0.11, 30.0])})
    estimate = jt.Estimate(fit.model, fit.panel, params, {}, params, params, 0.0, "boundary", "")
    near, far = drawn("marginals", fit, "kappa", estimate=estimate)
    assert near.lines[0].get_xdata()[0] == 0.11
    assert (texts([far]), list(far.lines)) == (["QML (boundary) 30 →"], [])


def test_fixed_parameters_are_left_out_and_the_closest_pair_is_kept():
    fit = cir_fit(spread=0.1)
    fit.draws["theta"][:] = 0.02
    fit.draws["noise"][:] = fit.draws["sigma"][..., 1] / 50
    assert not any("theta" in ax.get_title() for ax in drawn("traces", fit))
    labels = {text for ax in drawn("pairs", fit) for text in (ax.get_xlabel(), ax.get_ylabel())}
    assert {"noise", "sigma[1]"} < labels


def test_pyplot_makes_the_figure_by_default():
    figure = jt.plot.factors(cir_fit())
    assert figure is plt.gcf()
    plt.close(figure)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda fit: jt.plot.traces(fit, ax=Figure().subplots()), "needs 9"),
        (lambda fit: jt.plot.traces(fit, "kapa"), "'kappa'"),
        (lambda fit: jt.plot.pairs(fit, "noise"), "two or more"),
        (lambda fit: jt.plot.marginals(fit, estimate=1), "jt.qml"),
        (lambda fit: jt.plot.fitted(fit, "7Y"), "no maturity of 7"),
        (lambda fit: jt.plot.factors(fit.panel), "jt.sample"),
    ],
)
def test_bad_requests_are_refused(draw, message):
    with pytest.raises(jt.InputError, match=message):
        draw(cir_fit(spread=0.1))
