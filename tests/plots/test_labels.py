"""The figures, drawn from plain arrays."""

from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from elsurvey.plots import intervals, regions
from elsurvey.plots.shapes import Contours, Curve

QUESTION = "How many hours did you usually work in a week at your main job, counting paid and unpaid overtime"
LONG = [f"{QUESTION} #{number}" for number in range(3)]


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def estimates(index, centres=(0.5, 1.4, 3.0), factor=1.3):
    centres = np.array(centres)
    columns = {"estimate": centres, "lower": centres / factor, "upper": centres * factor, "status": "converged"}
    return pd.DataFrame(columns, index)


def curve(name):
    values = np.linspace(-3, 3, 50)
    return Curve(name, values, values**2, 0.0, 0.95, 3.84, np.array([-1.96, 1.96]))


def circle(names):
    angle = np.linspace(0, 2 * np.pi, 50)
    line = 2 * np.stack([np.cos(angle), np.sin(angle)], axis=1)
    return Contours(names, np.zeros(2), {0.95: [line]}, {0.95: line}, np.array([[-3.0, 3], [-3, 3]]), True)


FIGURES = {
    "forest": lambda: intervals.forest(estimates(LONG), 0.95, None),
    "unbroken": lambda: intervals.forest(estimates([label.replace(" ", "_") for label in LONG]), 0.95, None, log=True),
    "domains": lambda: intervals.forest(
        estimates(pd.MultiIndex.from_product([LONG, LONG[:1]], names=[LONG[1], "parameter"])), 0.95, None
    ),
    "coverage": lambda: intervals.coverage(
        pd.DataFrame({"parameter": LONG, "method": "el", "coverage": 0.94, "coverage_se": 0.01, "failures": 0}),
        0.95,
        None,
    ),
    "curve": lambda: regions.deviance_curve(curve(LONG[0]), None),
    "contours": lambda: regions.contours(circle(LONG[:2]), None),
    "pairs": lambda: regions.pairs(
        list(map(curve, LONG)), {(i, j): circle([LONG[j], LONG[i]]) for j, i in combinations(range(3), 2)}
    )[0, 0],
}


@pytest.mark.parametrize("kind", FIGURES)
def test_labels_of_100_characters_are_whole_inside_the_figure_and_apart(kind):
    figure = FIGURES[kind]().figure
    figure.canvas.draw()
    axes = [ax for ax in figure.axes if ax.get_visible()]
    texts = [text for text in figure.findobj(plt.Text) if text.get_visible() and text.get_text().startswith("How")]
    boxes = [text.get_window_extent() for text in texts]
    assert texts and all("overtime#" in "".join(text.get_text().replace("_", " ").split()) for text in texts)
    assert all(figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max) for box in boxes)
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
    assert min(ax.bbox.width for ax in axes) / figure.dpi > (1.3 if kind == "pairs" else 3.5)


@pytest.mark.parametrize("centres", [(1.02, 1.04, 1.06), (0.5, 1.4, 3.0), (2.0, 4.0, 9.0), (0.002, 3.0, 4000.0)])
def test_ratios_get_a_logarithmic_axis_with_plain_numbers_and_a_line_at_one(centres):
    ax = intervals.forest(estimates(list("abc"), centres, 1.01), 0.95, None, log=True)
    ax.figure.canvas.draw()
    low, high = ax.get_xlim()
    shown = [label for label in ax.get_xticklabels(which="both") if low <= label.get_position()[0] <= high]
    assert ax.get_xscale() == "log" and low < 1 < high and list(ax.lines[0].get_xdata()) == [1, 1]
    assert 3 <= len(shown) <= 9
    values = [float(label.get_text().replace(",", "")) for label in shown]
    assert values == pytest.approx([label.get_position()[0] for label in shown])


def test_a_ratio_whose_interval_reaches_zero_runs_to_the_edge():
    frame = estimates(list("abc"))
    frame.loc["a", ["lower", "upper", "status"]] = 0.0, np.inf, "unbounded"
    ax = intervals.forest(frame, 0.95, None, log=True)
    np.testing.assert_allclose(ax.collections[0].get_segments()[0][:, 0], ax.get_xlim())
    assert [text.get_text() for text in ax.texts] == ["unbounded"]


def apart(artists):
    artists[0].figure.canvas.draw()
    boxes = [artist.get_window_extent().padded(1) for artist in artists]
    return not any(one.overlaps(other) for one, other in combinations(boxes, 2))


@pytest.mark.parametrize(("centre", "unit"), [(0, 1e-3), (-0.02, 4e-3), (1e9, 1), (3e6, 4e5), (0, 1e-12)])
def test_ticks_are_exact_and_apart_on_narrow_axes(centre, unit):
    values = centre + unit * np.linspace(-3, 3, 50)
    parabola = Curve("x", values, np.linspace(-3, 3, 50) ** 2, centre, 0.95, 3.84, values[[9, -9]])
    ax = regions.deviance_curve(parabola, plt.subplots(figsize=(2.4, 2))[1], annotate=False)
    labels = ax.get_xticklabels()
    assert apart(labels) and not ax.xaxis.get_offset_text().get_text()
    shown = [float(label.get_text().replace(",", "").replace("\N{MINUS SIGN}", "-")) for label in labels]
    np.testing.assert_allclose(shown, ax.get_xticks(), rtol=0, atol=1e-3 * unit)


def test_close_contours_a_title_and_a_legend_keep_apart():
    drawn = circle(["a", "b"])
    lines = {level: [drawn.lines[0.95][0] * level] for level in (0.9, 0.93, 0.95, 0.97, 0.99)}
    ax = regions.contours(drawn._replace(lines=lines, bounded=False), None, wald=True)
    assert len(ax.texts) == 5 and apart([*ax.texts, ax.title, ax.get_legend()])
