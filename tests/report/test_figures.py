import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

import pcdl
from pcdl.errors import PcdlError
from pcdl.grid.grid import Grid
from pcdl.report import figures, maps

pytestmark = pytest.mark.filterwarnings("error")

AWKWARD = r"_cost in $\nonsense^$"  # fails as mathtext, and legends hide leading underscores
RAMP = np.arange(1.0, 13.0).reshape(4, 3)
BLANK = np.full_like(RAMP, np.nan)
GRID = Grid(4, 3, 3.0, 4.0, "cell")


def by_title(figure):
    return {axes.get_title().replace("\n", " "): axes for axes in figure.axes}


def colour_limits(axes):
    return axes.child_axes[0].get_ylim()


def drawn(figure):
    """Render the figure, and return the values of each map by title, with NaN where it is grey."""
    figure._repr_png_()
    return {title: a.images[0].get_array().filled(np.nan) for title, a in by_title(figure).items()}


def legend(figure):
    figure._repr_png_()
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_maps_of_degenerate_values_and_awkward_names_show_those_values():
    thin, tall = Grid(4, 3, 1.0, 1e-3), Grid(4, 3, 1.0, 1e3)
    tiny = np.where(RAMP > 2, 1e-13, np.inf)
    figure = figures.prediction_panels({"a": -RAMP, "b": tiny}, {}, {AWKWARD: BLANK}, {}, thin)
    expected = {"a": -RAMP, "b": np.where(RAMP > 2, 1e-13, np.nan), f"{AWKWARD}: prediction": BLANK}
    np.testing.assert_equal(drawn(figure), expected)
    assert figure.axes[0].get_xlabel() == "x (not to scale)"
    sample, deviation = drawn(figures.sample_panels({AWKWARD: RAMP[None]}, {}, tall)).values()
    np.testing.assert_equal((sample, deviation), (RAMP, 0 * RAMP))
    figure = figures.moment_panels(AWKWARD, None, {"u": 0 * RAMP}, {"u": BLANK}, GRID)
    np.testing.assert_equal(drawn(figure), {"u: estimate": 0 * RAMP})
    assert figure.get_suptitle() == AWKWARD


def test_charts_of_degenerate_values_and_awkward_names_keep_the_names_and_the_finite_values():
    figure = figures.training_curves([{"step": 0, AWKWARD: np.nan, "loss": 2.0}])
    figure._repr_png_()
    curves = {title: axes.lines[0].get_xydata() for title, axes in by_title(figure).items()}
    np.testing.assert_equal(curves, {AWKWARD: [[0, np.nan]], "loss": [[0, 2]]})
    figure = figures.reliability_diagram(RAMP[0] / 4, {AWKWARD: {AWKWARD: BLANK[0]}})
    assert legend(figure) == list(by_title(figure)) == [AWKWARD]
    figure = figures.point_densities([(0, 0)], {AWKWARD: {"u": BLANK}, "b": {"u": 0 * RAMP + 7}})
    assert legend(figure) == [AWKWARD, "b"]
    assert [list(line.get_xdata()) for line in figure.axes[0].lines] == [[], [7, 7]]
    figure = figures.error_bars([AWKWARD], {AWKWARD: BLANK[:1]}, AWKWARD, AWKWARD, log_x=True)
    assert legend(figure) == [label.get_text() for label in figure.axes[0].get_xticklabels()]


def test_curves_are_logarithmic_only_where_positive():
    rows = [{"step": 1, "loss": 1.0}, {"step": 2, "loss": -1.0, "error_u": 0.1}]
    charts = by_title(figures.training_curves(rows))
    assert {title: axes.get_yscale() for title, axes in charts.items()} == {
        "loss": "linear",
        "error: u": "log",
    }
    assert charts["error: u"].lines[0].get_xydata().tolist() == [[2, 0.1]]


def test_predictions_share_the_references_scale_and_errors_are_centred():
    mean = {"u": RAMP + 2, "v": RAMP}
    figure = figures.prediction_panels({"K": RAMP, "q": 2.5}, {"u": RAMP}, mean, {"v": RAMP}, GRID)
    expected = {"K": RAMP, "u: reference": RAMP, "u: mean": RAMP + 2, "u: error": 0 * RAMP + 2}
    np.testing.assert_equal(drawn(figure), expected | {"v: mean": RAMP, "v: std": RAMP})
    panels = by_title(figure)
    assert (
        panels["u: reference"].images[0].get_clim() == colour_limits(panels["u: mean"]) == (1, 14)
    )
    assert colour_limits(panels["u: error"]) == (-2, 2)
    assert panels["K"].child_axes[0].get_yscale() == "log"
    assert figure.get_suptitle() == "q = 2.5"


def test_samples_are_shown_as_deviations_from_their_mean():
    figure = figures.sample_panels({"u": np.stack([RAMP + 1e-3, RAMP - 1e-3])}, {}, GRID)
    _, first, second = drawn(figure).values()
    np.testing.assert_allclose((first, -second), 1e-3)


def test_a_moment_is_drawn_with_its_interval():
    figure = figures.moment_panels("mean", None, {"u": RAMP}, {"u": RAMP}, GRID)
    np.testing.assert_equal(drawn(figure), {"u: estimate": RAMP, "u: 95% interval, ±": RAMP})


def test_a_saved_map_has_the_domains_shape_its_first_row_on_top_and_inactive_cells_grey(tmp_path):
    grid = Grid(4, 3, 2.0, [0.7, 0.1, 0.1, 0.1], "cell", active=RAMP != 3)
    figure = maps.draw([maps.on_one_scale({"k": RAMP})], grid)
    figures.save(figure, tmp_path / "k.png")
    picture = Image.open(tmp_path / "k.png").convert("RGB")
    box = figure.axes[0].get_window_extent()

    def colour(across, down):
        x, y = box.x0 + across * box.width, box.y1 - down * box.height
        return picture.getpixel((x, picture.height - y))

    assert box.height / box.width == pytest.approx(0.5)
    assert colour(0.1, 0.1) == colour(0.1, 0.65) == (68, 1, 84)  # the ends of viridis
    assert colour(0.9, 0.95) == (253, 231, 36)
    assert colour(0.9, 0.1) == (153, 153, 153)


def test_a_volume_is_drawn_by_layers_or_as_a_section():
    grid = Grid(4, 3, 3.0, 4.0, "cell", layers=5, depth=10.0)
    volume = np.arange(60.0).reshape(grid.shape)
    rows = [maps.on_one_scale({"u": volume})]
    expected = {"u layer 0 (z = 1)": volume[0], "u layer 4 (z = 9)": volume[4]}
    np.testing.assert_equal(drawn(maps.draw(rows, grid, layers=2)), expected)
    np.testing.assert_equal(
        drawn(maps.draw(rows, grid, layers=1)), {"u layer 2 (z = 5)": volume[2]}
    )
    section = maps.draw(rows, grid, section=True)
    np.testing.assert_equal(drawn(section), {"u section at row 2": volume[:, 2]})
    assert (section.axes[0].get_ylabel(), section.axes[0].get_ylim()) == ("z", (10, 0))


def test_plot_shows_the_chosen_input_at_the_last_time_even_from_another_grid():
    K, u = np.arange(1.0, 97.0).reshape(2, 8, 6), np.arange(72.0).reshape(2, 3, 4, 3)
    figure = pcdl.plot(K, {"u": u, "u_std": u / 10, "times": np.arange(3)}, index=1, aspect=2)
    expected = {"input": K[1], "u: mean": u[1, -1], "u: std": u[1, -1] / 10}
    np.testing.assert_equal(drawn(figure), expected)
    assert all(axes.get_ylim() == (2, 0) for axes in figure.axes)


def test_plot_does_not_take_the_times_of_one_volume_for_its_layers():
    grid = Grid(4, 3, 3.0, 4.0, "cell", layers=2, depth=2.0)
    u = np.arange(48.0).reshape(2, *grid.shape)
    figure = pcdl.plot(1 + u[0], {"u": u, "times": np.arange(2)}, grid=grid)
    np.testing.assert_equal(drawn(figure)["u: prediction layer 1 (z = 1.5)"], u[-1, 1])


def test_wells_are_shown_with_their_intervals_and_errors():
    columns = {"prediction": [1, -3], "reference": [2, -3], "5%": [0, -5], "95%": [2, -1]}
    columns = {name: np.array(x, float) for name, x in columns.items()}
    rates, errors = figures.well_intervals(["a", "b"], columns, "rate").axes
    assert [line.get_ydata().tolist() for line in rates.lines] == [[1, -3], [2, -3]]
    assert errors.lines[0].get_ydata().tolist() == [1, 0]
    assert [bar[:, 1].tolist() for bar in errors.collections[0].get_segments()] == [
        [-1, 1],
        [-2, 2],
    ]


def test_density_matches_a_normal_distribution():
    draws = np.random.default_rng(0).normal(3, 1, size=(5000, 1))
    figure = figures.point_densities([(0.5, 0.5)], {"solver": {"u": draws}})
    x, density = figure.axes[0].lines[0].get_data()
    np.testing.assert_allclose(density, np.exp(-((x - 3) ** 2) / 2) / np.sqrt(2 * np.pi), atol=0.03)


def test_error_bars_span_the_finite_repeats():
    figure = figures.error_bars([512], {"a": np.array([[1, 2, 6, np.nan]])}, "n", "error", True)
    line, _, (bars,) = figure.axes[0].containers[0]
    assert line.get_xydata().tolist() == [[512, 3]]
    assert bars.get_segments()[0].tolist() == [[512, 1], [512, 6]]


def test_a_label_keeps_its_colour_in_every_reliability_chart():
    levels = np.array([0.1, 0.9])
    curves = {"u": {"raw": levels, "scaled": levels}, "v": {"scaled": levels}}
    u, v = figures.reliability_diagram(levels, curves).axes
    assert u.lines[-2].get_color() != u.lines[-1].get_color() == v.lines[-1].get_color()


@pytest.mark.parametrize("draw", [figures.training_curves, lambda rows: maps.draw([rows], GRID)])
def test_refuses_to_draw_nothing(draw):
    with pytest.raises(PcdlError, match="nothing to draw"):
        draw([])


def test_drawing_does_not_load_pyplot():
    script = (
        "import sys; from pcdl.report import figures;"
        "figures.training_curves([{'step': 1, 'loss': 1}])._repr_png_();"
        "print('matplotlib.pyplot' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"


@pytest.mark.parametrize("charts", [1, 2])
def test_a_legend_of_many_curves_fits_on_the_sheet(charts):
    levels = np.linspace(0.1, 0.9, 5)
    curves = {f"beta = {3 * 10**power:g}": levels for power in range(3, 8)}
    figure = figures.reliability_diagram(levels, dict.fromkeys("ab"[:charts], curves))
    figure.draw_without_rendering()
    legend = figure.legends[0].get_window_extent()
    assert 0 <= legend.x0 < legend.x1 <= figure.bbox.x1
