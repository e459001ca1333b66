import importlib.util
import io
import sys

import numpy as np
import pytest
from matplotlib import pyplot, rc_context
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist

import qcdstream as qs
from qcdstream import plot
from tests.tolerances import assert_close


@pytest.fixture
def ax():
    return Figure().add_subplot()


def as_svg(figure):
    svg = io.StringIO()
    with rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg, format="svg")
    return svg.getvalue()


def tick_names(axis):
    return [text.get_text() for text in axis.get_ticklabels()]


def test_without_axes_a_figure_is_made(result):
    drawn = [plot.explained_variance(result), plot.medoids(result, variables="O3")[0, 0]]
    assert [ax.figure.number for ax in drawn] == pyplot.get_fignums()[-2:]
    pyplot.close("all")


def test_memberships_are_sorted_by_cluster_then_strength(renumbered, ax):
    assert plot.memberships(renumbered, ax=ax) is ax
    expected = [renumbered.qcd.members(number) for number in (0, 2, 3)]
    assert tick_names(ax.xaxis) == [series for members in expected for series in members.series.values]
    for patch, members, number in zip(ax.patches[2::3], expected, (0, 2, 3), strict=True):
        np.testing.assert_allclose(patch.get_data().values, members.membership.sel(cluster=number))
        assert to_hex(patch.get_facecolor()) == plot.color(number)


def test_points_have_their_place_and_their_clusters_colour(renumbered, ax):
    used = renumbered.isel(series=renumbered.label >= 0)
    (points,) = plot.scaling(renumbered, ax=ax).collections
    np.testing.assert_allclose(points.get_offsets(), used.score[:, :2])
    pure = np.array([to_rgb(plot.color(number)) for number in used.label.values])
    fading = np.abs(points.get_facecolors()[:, :3] - pure).max(axis=1)
    largest = used.membership.max("cluster").values
    assert fading[largest > 0.95].max() < 0.07
    assert fading[largest < 0.7].min() > 0.2
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [
        "Cluster 0",
        "Cluster 2",
        "Cluster 3",
    ]


def test_the_map_finds_positions_and_counts_those_it_lacks(result, ax):
    latitude = result.lat.where(result.series != result.medoid[0].item(), -9999)
    plot.locations(result.assign_coords(lat=latitude).rename(lat="Latitude", lon="x"), longitude="x", ax=ax)
    shown = result.isel(series=(result.label >= 0) & (latitude > 0))
    np.testing.assert_allclose(ax.collections[0].get_offsets(), np.column_stack([shown.lon, shown.lat]))
    assert list(ax.lines[0].get_xdata()) == list(result.lon[result.label < 0].values)
    assert "1 series" in ax.get_xlabel()


def test_spectra_are_those_of_explain(renumbered, ax):
    axes = plot.spectra(renumbered, variables=["O3", "NO2"], part="imag", ax=ax)
    expected = qs.explain(renumbered).spectrum.sel(
        cluster=3, variable="O3", level=0.1, variable2="NO2", level2=0.9
    )
    assert axes.shape == (3, 3)
    assert (axes[0, 0].get_ylabel(), axes[0, 2].get_title()) == ("O3 at 0.1", "NO2 at 0.9")
    np.testing.assert_allclose(axes[0, 2].lines[-1].get_ydata(), expected.imag, atol=1e-12)
    assert axes[0, 2].lines[-1].get_color() == plot.color(3)


def test_long_medoids_are_thinned_and_keep_their_extremes(result):
    long = result.isel(time=np.arange(50_000) % 1440).assign_coords(time=np.arange(50_000))
    axes = plot.medoids(long, variables=["PM10"], ax=Figure().subplots(3))
    drawn = axes[1, 0].lines[0].get_ydata()
    assert len(drawn) <= 2000
    assert np.nanmax(drawn) == result.medoid_series.sel(cluster=1, variable="PM10").max()


def test_explained_variance_has_a_bar_for_each_component(result, ax):
    plot.explained_variance(result, ax=ax)
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], result.explained_variance_ratio)


@pytest.mark.parametrize(("n_clusters", "fuzziness"), [([2, 3, 4], 2), (3, [1.5, 2]), ([2, 3, 4], [1.5, 2])])
def test_the_search_marks_the_choice(cluster, sensors, ax, n_clusters, fuzziness):
    result = cluster(sensors[::2, :480], n_clusters=n_clusters, fuzziness=fuzziness, lags=[1, 12])
    (ring,) = plot.search(result, ax=ax).lines[-1].get_xydata()
    x = result.fuzziness if n_clusters == 3 else result.n_clusters
    assert tuple(ring) == (x, result.fuzziness if ax.collections else result.validity_mean.min())


@pytest.mark.parametrize("name", ["windows.zarr", "windows.nc"])
def test_windows_are_drawn_from_what_track_wrote(fitted, three_kinds, tmp_path, ax, name):
    tracked = qs.track(fitted, three_kinds[:3], window=500, output=tmp_path / name)
    plot.windows(f"dir://{name}", series="s00", ax=ax, storage_options={"path": str(tmp_path)})
    np.testing.assert_allclose(ax.patches[-1].get_data().values, tracked.membership[0, :, 0])
    with pytest.raises(qs.QcdstreamError, match="Cannot open"):
        plot.windows(tmp_path / "other" / name)


def test_windows_show_the_series_that_moves_first(tracked, ax):
    plot.windows(tracked, ax=ax)
    assert tick_names(ax.yaxis)[0] == "s00"
    colors = ax.collections[0].get_array()
    expected = [to_rgb(plot.color(number)) for number in tracked.label.values[0]]
    np.testing.assert_allclose(colors[0], expected, atol=0.2)
    assert_close(colors[-1], 1)  # the series that was left out


@pytest.mark.parametrize("windows", [slice(None), [3]])
def test_windows_of_one_series_are_stacked(tracked, ax, windows):
    plot.windows(tracked.isel(window=windows), series="s00", ax=ax)
    np.testing.assert_allclose(ax.patches[-1].get_data().values, tracked.membership[0, windows, 0])


@pytest.mark.parametrize("draw", [plot.memberships, plot.scaling, plot.locations])
def test_many_series_make_a_small_picture(large, computed_sizes, ax, draw):
    svg = as_svg(draw(large, ax=ax).figure)
    assert len(svg) < 300_000
    assert max(computed_sizes) <= 2 * large.sizes["series"]


def test_a_lone_series_is_visible_among_many(large, ax):
    lone = large.series == large.qcd.members(0).series[0].item()
    plot.locations(large.assign_coords(lat=large.lat.where(~lone, 50)), ax=ax)
    opacity = ax.images[0].get_array()[..., 3]
    assert np.count_nonzero(opacity[-50:] > 0.4) == 1


def test_names_stay_text(result, tracked):
    names = ["$\\nonsense$", "_hidden", "<b>&</b>"]
    ids = [f"$\\id{row}$" for row in range(40)]
    odd = result.assign_coords(series=ids, variable=names, variable2=names).assign(
        medoid=("cluster", ids[:3])
    )
    for draw, data, options, expected in [
        (plot.memberships, odd, {}, [ids[0]]),
        (plot.medoids, odd.isel(cluster=[0]), {}, [ids[0], *names[:2], "&lt;b&gt;&amp;"]),
        (plot.spectra, odd.isel(level=[0], level2=[0]), {"variables": names[:2]}, names[:2]),
        (plot.windows, tracked.assign_coords(series=ids), {"series": ids[:2]}, ids[:2]),
        (plot.windows, tracked.assign_coords(series=ids), {"series": ids[1]}, [ids[1]]),
    ]:
        figure = Figure()
        draw(data, ax=figure.add_subplot(), **options)
        svg = as_svg(figure)
        assert all(f">{text}" in svg for text in expected)


def test_ten_clusters_have_colours_far_apart():
    linear = np.array([to_rgb(plot.color(number)) for number in range(10)]) ** 2.2
    x, y, z = np.cbrt(linear @ [[0.434, 0.213, 0.018], [0.376, 0.715, 0.109], [0.190, 0.072, 0.873]]).T
    assert pdist(np.column_stack([116 * y, 500 * (x - y), 200 * (y - z)])).min() > 35  # in CIELAB


@pytest.fixture(scope="module")
def three_weeks(sensors):
    return sensors[:, : 21 * 24]


@pytest.fixture(scope="module")
def with_views(cluster, three_weeks):
    return cluster(three_weeks, n_clusters=3, views="all", stability=True)


def test_a_typical_day_is_that_of_the_members_at_their_median_level(with_views, three_weeks, ax):
    members = three_weeks.sel(variable="O3")[with_views.label.values == 1]
    means = members.mean("time")
    days = members.groupby("time.hour").mean() / means * means.median()
    plot.typical_day(with_views.sel(cluster=[1]), variable="O3", ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), days.median("series"), rtol=1e-5)
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(days.quantile(0.75, "series").max().item(), rel=1e-5)


@pytest.mark.parametrize("draw", [plot.typical_day, plot.spread])
def test_an_axis_names_the_unit_once(with_views, draw, ax):
    known = with_views.assign_attrs(variable_units='{"O3": "ug m-3", "load (kW)": "kW"}')
    assert draw(known, variable="O3", ax=ax).get_ylabel() == "O3 (ug/m3)"
    assert draw(known, variable="NO2", ax=ax).get_ylabel() == "NO2"
    named = known.assign_coords(variable=["load (kW)", "b", "c"])
    assert draw(named, ax=ax).get_ylabel() == "load (kW)"


def test_without_views_a_typical_week_is_the_medoids(renumbered, ax):
    medoid = renumbered.medoid_series.sel(cluster=3, variable="NO2").to_series()
    expected = medoid.groupby([medoid.index.day_of_week, medoid.index.hour]).median()
    line = plot.typical_week(renumbered, ax=ax).lines[-1]
    np.testing.assert_allclose(line.get_ydata(), expected)
    assert line.get_color() == plot.color(3)


def test_a_box_holds_the_middle_half_of_the_readings(with_views, three_weeks, ax):
    box = plot.spread(with_views, variable="PM10", cluster=2, ax=ax).patches[2]
    members = three_weeks.sel(variable="PM10")[with_views.label.values == 2]
    expected = members.quantile([0.25, 0.75], "time").median("series")
    np.testing.assert_allclose([box.get_y(), box.get_y() + box.get_height()], expected, rtol=1e-5)
    assert [to_hex(each.get_facecolor()) == plot.color(at) for at, each in enumerate(ax.patches)] == [0, 0, 1]


def test_every_plot_takes_the_path_of_a_result(with_views, monkeypatch):
    monkeypatch.setattr(
        "qcdstream.store.results.open_result", {"out": with_views.isel(level=[1], level2=[1])}.get
    )
    refusals = {"typical_year": "a year of readings", "search": "no search"}
    for name in sorted(set(plot.__all__) - {"color", "windows", *refusals}):
        assert np.ravel(getattr(plot, name)("out", ax=Figure().add_subplot()))[0].has_data()
    for name, message in refusals.items():
        with pytest.raises(qs.QcdstreamError, match=message):
            getattr(plot, name)("out")


def test_view_shares_and_confidence_are_bars(with_views):
    shares, held = Figure().subplots(2)
    widths = [bar.get_width() for bar in plot.view_share(with_views, ax=shares).patches]
    np.testing.assert_allclose(widths, np.sort(with_views.view_share))
    counts = np.reshape([bar.get_width() for bar in plot.confidence(with_views, ax=held).patches], (3, 3))
    assert counts.sum(axis=0).tolist() == with_views.cluster_size.values.tolist()
    assert counts[0].sum() == (with_views.confidence >= 0.95).sum()


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda result: plot.typical_year(result), "a year of readings"),
        (lambda result: plot.typical_day(result, variable="SO2"), "no variable 'SO2'"),
        (lambda result: plot.spread(result, cluster=7), "no cluster 7"),
        (lambda result: plot.view_share(result), "views='all'"),
        (lambda result: plot.confidence(result), "stability=True"),
        (lambda result: plot.search(result), "no search"),
        (lambda result: plot.locations(result.drop_vars("lon")), "no per-series coordinate 'longitude'"),
        (lambda result: plot.locations(result, latitude="kind"), "No series has both"),
        (lambda result: plot.spectra(result, variables="SO2"), "no variable 'SO2'. It has 'NO2'"),
        (lambda result: plot.spectra(result, part="phase"), "part='phase'"),
        (lambda result: plot.spectra(result, ax=Figure().subplots(2)), "3 × 3"),
        (lambda result: plot.scaling(result, ax=Figure()), "one matplotlib Axes"),
        (lambda result: plot.memberships(result.membership), "not a DataArray"),
        (lambda result: plot.memberships(result.qcd.ambiguous(cutoff=0)), "No series"),
        (lambda result: plot.windows(result), "what `track` returned"),
    ],
)
def test_misuse_is_explained(result, draw, message):
    with pytest.raises(qs.QcdstreamError, match=message):
        draw(result)


def test_a_missing_extra_is_named(monkeypatch, result):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    bare = importlib.util.module_from_spec(plot.__spec__)
    plot.__spec__.loader.exec_module(bare)
    with pytest.raises(qs.QcdstreamError, match=r"pip install .*\[plot\]"):
        bare.scaling(result)
