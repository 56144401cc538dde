import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import sarscore
from sarscore import SarscoreError, SarscoreWarning


@pytest.fixture(scope="module")
def squares(columbus):
    """The table on a grid of squares, where a square's left edge tells its id."""
    ids = columbus.table["id"].to_numpy()
    return gpd.GeoDataFrame(columbus.table, geometry=shapely.box(ids, ids % 7, ids + 1, ids % 7 + 1))


def drawn(figure):
    """Each polygon's value, by id."""
    polygons = figure.axes[0].collections[0]
    ids = [int(path.vertices[:, 0].min()) for path in polygons.get_paths()]
    return pd.Series(polygons.get_array().filled(np.nan), ids).sort_index()


def test_values_find_their_places_by_id(sar, squares):
    shuffled = (
        squares.sample(frac=1, random_state=0).reset_index(drop=True).assign(id=lambda t: t["id"].map(str))
    )
    expected = {"residuals": sar.resids, "fitted": sar.predict()}
    for values, series in expected.items():
        np.testing.assert_allclose(drawn(sar.plot("map", geometry=shuffled, values=values)), series)
    figure = sar.plot(
        "map", geometry=shuffled.rename(columns={"id": "key"}), id="key", values=squares["INC"][::-1]
    )
    np.testing.assert_allclose(drawn(figure), squares["INC"])
    figure = sar.plot("map", geometry=squares.geometry[::-1], values="spill_in", variable="INC")
    np.testing.assert_allclose(drawn(figure), sar.unit_impacts("INC")["spill_in"])
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_spillover_is_the_change_in_the_predictions(sar, squares, columbus):
    source = columbus.table["id"] == 7
    change = sar.predict(columbus.table.assign(INC=columbus.table["INC"] + source)) - sar.predict()
    figure = sar.plot("map", geometry=squares, values="spillover", variable="INC", unit=7)
    np.testing.assert_allclose(drawn(figure), change.mask(source), atol=1e-10)
    assert f"{change[source].item():.4f}" in figure.axes[0].get_legend().get_texts()[0].get_text()


def test_dropped_units_have_no_value_and_lost_places_are_counted(fit, squares):
    with pytest.warns(SarscoreWarning):
        result = fit(table=squares.assign(CRIME=squares["CRIME"].mask(squares["id"] == 3)))
    assert list(drawn(result.plot("map", geometry=squares)).pipe(lambda s: s.index[s.isna()])) == [3]
    with pytest.warns(SarscoreWarning, match="no place for 2 fitted units"):
        result.plot("map", geometry=squares[:-2])


def test_points_from_columns_or_an_array(sar, columbus):
    table = columbus.table.assign(east=np.arange(49.0), north=np.arange(49) % 7)
    for options in (
        {"geometry": table, "coordinates": ["east", "north"]},
        {"geometry": table.iloc[:, -2:].values},
    ):
        points = sar.plot("map", **options).axes[0].collections[0]
        np.testing.assert_allclose(points.get_offsets(), table[["east", "north"]])
        np.testing.assert_allclose(points.get_array(), sar.resids)


@pytest.mark.filterwarnings("ignore::sarscore.SarscoreWarning")
@pytest.mark.parametrize("rows", [slice(None), slice(1, None)], ids=["balanced", "with a gap"])
def test_a_panel_shows_one_period(columbus, squares, rows):
    rng = np.random.default_rng(0)
    panel = pd.DataFrame({"id": np.tile(squares["id"], 3), "t": np.repeat([2001, 2002, 2003], 49)})
    panel = panel.assign(x=rng.normal(size=147), y=rng.normal(size=147))[rows]
    result = sarscore.fit("y ~ x", panel, columbus.weights, id="id", time="t", missing="marginalize")
    for period, shown in ((2002, 2002), (None, 2003)):
        figure = result.plot("map", geometry=squares, period=period)
        np.testing.assert_allclose(drawn(figure), result.resids[panel.index[panel["t"] == shown]])


def test_holes_and_missing_shapes_keep_the_values_in_step(sar, squares):
    shapes = list(squares.geometry)
    shapes[0], shapes[1] = shapes[0].difference(shapely.box(1.2, 1.2, 1.8, 1.8)), None
    polygons = sar.plot("map", geometry=squares.set_geometry(shapes)).axes[0].collections[0]
    assert [len(path.vertices) for path in polygons.get_paths()[:3]] == [10, 0, 5]


def test_mistakes(sar, squares, columbus):
    for options, message in [
        ({"geometry": None}, "needs geometry="),
        ({"geometry": columbus.table}, "no geometry"),
        ({"geometry": squares.drop(columns="id")}, "id="),
        ({"geometry": np.zeros((50, 2))}, "49"),
        ({"geometry": squares.assign(id=squares["id"] + 100)}, "none of the fitted units"),
        ({"values": "direct"}, "need variable="),
        ({"values": "spillover", "variable": "INC", "unit": 99}, "unit= names 99"),
        ({"values": "resid"}, "Did you mean"),
        ({"period": 2001}, "belongs to a panel"),
    ]:
        with pytest.raises(SarscoreError, match=message):
            sar.plot("map", **{"geometry": squares, **options})
