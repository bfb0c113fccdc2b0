import io
import itertools

import pytest
from support.features import FEATURES

import gpurdm

pytestmark = pytest.mark.filterwarnings("ignore::gpurdm.AccuracyWarning")
FEW = {"particles": 2000, "tolerance": 0.1}
AXES = ["".join(axes) for count in range(4) for axes in itertools.combinations("xyz", count)]


def labels(figure):
    return {text for axes in figure.axes for text in (axes.get_xlabel(), axes.get_ylabel()) if text}


@pytest.mark.parametrize(
    ("kind", "axes"),
    [("puff", axes) for axes in AXES]
    + [(kind, axes) for kind in ("plume", "arcs") for axes in AXES if "x" in axes],
)
def test_every_kind_of_result_shows_each_of_its_axes_with_units(kind, axes):
    case = FEATURES["puff" if kind == "puff" else "plume"]
    output = {key: value for key, value in case["output"].items() if key in (*axes, "times")}
    if kind == "arcs":
        output["x"] = {"at": [30, 60]}
    figure = gpurdm.plot(gpurdm.run(case | FEW | {"output": output}))
    assert {f"{axis} (m)" for axis in axes} <= labels(figure)
    assert all(label.endswith(")") for label in labels(figure))


def test_a_profile_has_its_error_band():
    result = gpurdm.run(FEATURES["open column"] | FEW)
    (axes,) = gpurdm.plot(result).axes
    assert len(axes.lines) == len(axes.collections) == 2
    upper = (result.concentration + 2 * result.concentration_stderr)[0].max()
    assert axes.collections[0].get_paths()[0].vertices[:, 0].max() == pytest.approx(upper)


def test_a_users_text_stays_text():
    title, name = r"$\notacommand{$ & <b>", r"_$\frac$"
    figure = gpurdm.plot(
        gpurdm.run(FEATURES["open column"] | FEW | {"title": title}, cases={"name": [name, "b"]})
    )
    figure.savefig(io.BytesIO(), format="png")
    assert figure.get_suptitle() == title
    assert figure.axes[0].get_legend().get_texts()[0].get_text() == name


def test_an_empty_grid_says_so():
    output = FEATURES["puff"]["output"] | {"x": {"min": -9, "max": -5, "bins": 3}}
    figure = gpurdm.plot(gpurdm.run(FEATURES["puff"] | FEW | {"output": output}))
    assert figure.axes[0].texts[0].get_text() == "nothing on the grid"
