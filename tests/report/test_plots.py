import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

from sarscore import SarscoreError
from sarscore.report.plots import PLOTS, plot


def labels(axes):
    return [label.get_text() for label in axes.get_yticklabels()]


def spans(collection):
    return np.array(collection.get_segments())[:, :, 0]


def test_coefficients_are_drawn_with_their_intervals(sar):
    axes = sar.plot(level=0.9).axes[0]
    assert labels(axes) == ["lambda", "INC", "HOVAL"]
    np.testing.assert_allclose(axes.lines[0].get_xdata(), sar.params[labels(axes)])
    np.testing.assert_allclose(spans(axes.collections[0]), sar.conf_int(0.9).loc[labels(axes)])
    assert labels(sar.plot(terms=["sigma2", "Intercept"]).axes[0]) == ["sigma2", "Intercept"]


def test_impacts_are_drawn_with_their_intervals(sar):
    axes, impacts = sar.plot("impacts").axes[0], sar.impacts()
    for line, intervals in zip(axes.lines[:3], axes.collections, strict=True):
        effect = line.get_label()
        np.testing.assert_allclose(line.get_xdata(), impacts[effect])
        np.testing.assert_allclose(spans(intervals), impacts[[f"{effect}_lower", f"{effect}_upper"]])


def test_the_loss_is_lowest_at_the_marked_estimate(sar):
    curve, mark = sar.plot("loss").axes[0].lines
    assert curve.get_xdata()[curve.get_ydata().argmin()] == pytest.approx(mark.get_xdata()[0], abs=0.005)


def test_the_moran_slope_is_morans_i(sar, columbus):
    residuals = sar.resids.to_numpy()
    moran = residuals @ (columbus.weights.to_scipy() @ residuals) / (residuals @ residuals)
    assert sar.plot("moran").axes[0].lines[-1].get_slope() == pytest.approx(moran)


def test_a_million_residuals_take_few_marks_and_keep_the_extremes(sar):
    residuals, lagged = np.random.default_rng(0).standard_t(5, (2, 1_000_000))
    result = SimpleNamespace(
        record=sar._record, residuals=lambda: pd.Series(residuals), moran_pairs=lambda: (residuals, lagged)
    )
    normal, sample = plot(result, "qq").axes[0].lines[-1].get_data()
    assert len(sample) <= 5_000
    ordered = np.sort(stats.zscore(residuals))
    np.testing.assert_allclose(np.r_[sample[:20], sample[-20:]], np.r_[ordered[:20], ordered[-20:]])
    np.testing.assert_allclose(stats.norm.cdf(normal), ordered.searchsorted(sample) / 1e6, atol=2e-6)
    counts = plot(result, "moran").axes[0].collections[0].get_array()
    assert len(counts) < 6_000 and counts.sum() == 1_000_000


@pytest.mark.parametrize("kind", PLOTS)
def test_every_plot_renders_without_standard_errors_and_with_dollar_signs(fit, columbus, kind):
    table = columbus.table.rename(columns={"INC": "$ per $_", "CRIME": "$^$"})
    result = fit("`$^$` ~ `$ per $_`", table, cov=None)
    assert result.plot(kind)._repr_png_().startswith(b"\x89PNG")


def test_it_draws_on_given_axes_and_leaves_their_figure_alone(sar):
    figure = Figure(figsize=(9, 3))
    left, right = figure.subplots(1, 2)
    assert sar.plot(ax=right) is figure
    assert right.lines and not left.lines and tuple(figure.get_size_inches()) == (9, 3)


def test_mistakes(sar, monkeypatch):
    for arguments in ({"kind": "residuals"}, {"kind": "qq", "level": 0.9}, {"terms": ["nope"]}):
        with pytest.raises(SarscoreError, match="not one of"):
            sar.plot(**arguments)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(SarscoreError, match="pip install matplotlib.*'plot' extra"):
        sar.plot()
