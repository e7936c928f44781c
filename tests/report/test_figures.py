import io
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

from pcdl.errors import PcdlError
from pcdl.report import figures
from pcdl.report.canvas import Domain

pytestmark = pytest.mark.filterwarnings("error")

AWKWARD = r"_cost in $\nonsense^$"  # fails as mathtext, and legends hide leading underscores
RAMP = np.arange(1.0, 13.0).reshape(4, 3)
BLANK = np.full_like(RAMP, np.nan)


def by_title(figure):
    return {axes.get_title(): axes for axes in figure.axes}


def colour_limits(axes):
    return axes.child_axes[0].get_ylim()


@pytest.mark.parametrize(
    "draw",
    [
        lambda: figures.training_curves([{"step": 0, AWKWARD: np.nan, "loss": 2.0}]),
        lambda: figures.prediction_panels(-RAMP, None, {AWKWARD: BLANK}, None, Domain(1, 1e-3)),
        lambda: figures.sample_panels({AWKWARD: RAMP[None]}, None, Domain(1, 1e3)),
        lambda: figures.moment_panels(AWKWARD, None, {"u": 0 * RAMP}, {"u": BLANK}),
        lambda: figures.input_gallery({AWKWARD: np.where(RAMP > 2, 1e-13, np.inf)}),
        lambda: figures.reliability_diagram(RAMP[0] / 4, {AWKWARD: {AWKWARD: BLANK[0]}}),
        lambda: figures.point_densities([(0, 0)], {AWKWARD: {"u": BLANK}, "b": {"u": 0 * RAMP}}),
        lambda: figures.error_bars([AWKWARD], {AWKWARD: BLANK[:1]}, AWKWARD, AWKWARD, log_x=True),
    ],
)
def test_degenerate_values_and_awkward_names_draw_without_warning(draw):
    picture = Image.open(io.BytesIO(draw()._repr_png_()))
    assert np.asarray(picture.convert("L")).min() < 128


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
    panels = by_title(figures.prediction_panels(RAMP, {"u": RAMP}, mean, {"v": RAMP}))
    assert set(panels) == {"input", "u: reference", "u: mean", "u: error", "v: mean", "v: std"}
    assert colour_limits(panels["u: mean"]) == (1, 14)
    assert colour_limits(panels["u: error"]) == (-2, 2)
    assert panels["input"].child_axes[0].get_yscale() == "log"


def test_samples_are_shown_as_deviations_from_their_mean():
    figure = figures.sample_panels({"u": np.stack([RAMP + 1e-3, RAMP - 1e-3])}, None)
    assert colour_limits(figure.axes[-1]) == pytest.approx((-1e-3, 1e-3))


def test_moment_spread_is_doubled():
    panels = by_title(figures.moment_panels("mean", None, {"u": RAMP}, {"u": RAMP}))
    assert colour_limits(panels["u: 2 std"]) == (0, 2 * RAMP.max())


def test_saved_image_has_its_first_row_on_top_and_the_domains_shape(tmp_path):
    figure = figures.input_gallery({"k": RAMP}, Domain(2, 1))
    figures.save(figure, tmp_path / "k.png")
    picture = Image.open(tmp_path / "k.png").convert("L")
    box = figure.axes[0].get_window_extent()
    top, bottom = (
        picture.getpixel((box.x0 + 5, picture.height - y)) for y in box.padded(-5).intervaly[::-1]
    )
    assert top < bottom
    assert box.height / box.width == pytest.approx(0.5)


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


@pytest.mark.parametrize(
    ("draw", "empty"), [(figures.training_curves, []), (figures.input_gallery, {})]
)
def test_refuses_to_draw_nothing(draw, empty):
    with pytest.raises(PcdlError, match="nothing to draw"):
        draw(empty)


def test_drawing_loads_neither_pyplot_nor_jax():
    script = (
        "import sys; from pcdl.report import figures;"
        "figures.training_curves([{'step': 1, 'loss': 1}])._repr_png_();"
        "print({'matplotlib.pyplot', 'jax'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


@pytest.mark.parametrize("charts", [1, 2])
def test_a_legend_of_many_curves_fits_on_the_sheet(charts):
    levels = np.linspace(0.1, 0.9, 5)
    curves = {f"beta = {3 * 10**power:g}": levels for power in range(3, 8)}
    figure = figures.reliability_diagram(levels, dict.fromkeys("ab"[:charts], curves))
    figure.draw_without_rendering()
    legend = figure.legends[0].get_window_extent()
    assert 0 <= legend.x0 < legend.x1 <= figure.bbox.x1
