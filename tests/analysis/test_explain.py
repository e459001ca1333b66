import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import qcdstream as qs
from qcdstream.analysis.examples import with_examples, with_profile
from qcdstream.analysis.findings.lagged.links import LinkSearch
from tests.incidental import may_find_no_structure
from tests.networks import meters

VARIABLES = ["NO2", "O3", "PM10"]
SIGNS = {"high": 1, "low": -1}
LEVELS = {"high": 0.9, "low": 0.1}


def planted(links, *, seed=0, size=12, length=1500, memory=0.0, freq="h"):
    """A group of series for each link (tail, variable, lag, tail, variable), or None for plain noise."""
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(len(links), size, length, 3))
    for step in range(1, length if memory else 0):
        values[:, :, step] = memory * values[:, :, step - 1] + np.sqrt(1 - memory**2) * values[:, :, step]
    for group, link in zip(values, links, strict=True):
        if link:
            tail, variable, lag, tail2, variable2 = link
            fires = SIGNS[tail] * group[:, : length - lag, VARIABLES.index(variable)] > 1.28
            fires &= rng.random(fires.shape) < rng.uniform(0.3, 0.5, (size, 1))
            effect = group[:, lag:, VARIABLES.index(variable2)]
            effect[fires] = SIGNS[tail2] * rng.uniform(1.6, 3, fires.sum())
    coords = {"time": pd.date_range("2024", periods=length, freq=freq), "variable": VARIABLES}
    return xr.DataArray(values.reshape(-1, length, 3), coords, ("series", "time", "variable"))


def sentences_of(result, series=0):
    sentences = qs.explain(result).sentence.sel(cluster=result.label.values[series])
    return [sentence for sentence in sentences.values if sentence]


@pytest.mark.parametrize(
    ("seed", "shape"),
    [(0, {}), (1, {"size": 5, "length": 3000}), (2, {"size": 40, "memory": 0.6, "length": 800})],
)
@pytest.mark.parametrize(
    "links",
    [
        [("high", "NO2", 24, "low", "O3"), None],
        [("low", "PM10", 3, "low", "NO2"), ("high", "O3", 40, "high", "PM10"), None],
        [("low", "O3", 7, "high", "O3"), ("low", "NO2", 0, "high", "PM10")],
    ],
)
@may_find_no_structure
def test_the_planted_link_comes_first(cluster, links, seed, shape):
    result = cluster(planted(links, seed=seed, **shape), n_clusters=len(links))
    explanation = qs.explain(result)
    for label, link in zip(result.label.values[:: shape.get("size", 12)], links, strict=True):
        if link:
            tail, variable, lag, tail2, variable2 = link
            first = explanation.sel(cluster=label, rank=0)
            assert (first.first_variable, first.first_level) == (variable, LEVELS[tail])
            assert (first.second_variable, first.second_level) == (variable2, LEVELS[tail2])
            assert first.lag == lag
            story = f"is followed by {tail2} {variable2} {lag} hours later"
            story = story if lag else f"coincides with {tail2} {variable2}"
            assert first.sentence.item().startswith(f"{tail.title()} {variable} {story} more often than in")


@pytest.mark.parametrize("method", ["adaptive", "paper"])
@may_find_no_structure
def test_one_link_is_told_once_and_from_both_sides(cluster, method):
    series = planted([("high", "NO2", 24, "low", "O3"), None], length=3000, memory=0.5)
    result = cluster(series, n_clusters=2, method=method)
    story = "High NO2 is followed by low O3 24 hours later"
    for row, often in ((0, "more"), (-1, "less")):
        (only,) = (text for text in sentences_of(result, row) if "NO2" in text and "O3" in text)
        assert only.startswith(f"{story} {often} often than in cluster {1 - result.label.values[row]}: ")


@may_find_no_structure
def test_a_cluster_between_two_others_names_its_rival(cluster):
    links = [("high", "NO2", 2, "low", "O3"), ("low", "O3", 5, "low", "PM10"), None]
    result = cluster(planted(links), n_clusters=3)
    labels = result.label.values
    rivals = {
        re.search(r"(\d) hours later less often than in cluster (\d)", sentence).groups()
        for sentence in sentences_of(result, -1)
    }
    assert rivals == {("2", str(labels[0])), ("5", str(labels[12]))}


def test_every_rate_in_a_sentence_can_be_counted_in_the_data(sensors, renumbered):
    ranks = sensors.to_series().groupby(["series", "variable"]).rank(pct=True).to_xarray()
    events = {
        "high": ranks > 0.9,
        "low": ranks <= 0.1,
        "above-median": ranks > 0.5,
        "below-median": ranks <= 0.5,
    }
    pattern = r"(\S+) (\S+) (?:is followed by|coincides with) (\S+) (\S+) .*(more|less) often.*: (\d+)% .*against (\d+)"
    findings = qs.explain(renumbered)[["sentence", "lag"]].to_dataframe().query("lag >= 0")
    assert len(findings) >= 6
    for (number, _), sentence, lag in findings.itertuples():
        size, variable, size2, variable2, often, rate, rival = re.match(pattern, sentence).groups()
        later = events[size2].where(ranks.notnull()).sel(variable=variable2).shift(time=-lag)
        counted = later.where(events[size.lower()].sel(variable=variable)).mean("time")
        weights = renumbered.membership.sel(cluster=number).where(renumbered.label == number, 0)
        assert 100 * counted.weighted(weights).mean().item() == pytest.approx(int(rate), abs=2)
        assert (int(rate) > int(rival)) == (often == "more")


@pytest.mark.parametrize(
    ("drift", "story"),
    [
        (0, "A sharp rise in NO2 is followed by a sharp fall in O3 2 days later more often"),
        (10, "A sharp rise in NO2 is followed by a low change in O3 2 days later more often"),
    ],
)
@may_find_no_structure
def test_differences_are_rises_and_falls_only_where_they_are(cluster, drift, story):
    series = (planted([("high", "NO2", 2, "low", "O3"), None], freq="D") + drift).cumsum("time")
    assert sentences_of(cluster(series, n_clusters=2, transform="difference"))[0].startswith(story)


@may_find_no_structure
def test_seasonal_differences_name_their_span(cluster):
    changes = planted([("high", "NO2", 2, "low", "O3"), None], length=1400, freq="D")
    series = changes.copy(data=changes.values.reshape(24, -1, 7, 3).cumsum(axis=1).reshape(changes.shape))
    result = cluster(series, n_clusters=2, transform="seasonal-difference", period=7)
    story = "A sharp 7-day rise in NO2 is followed by a sharp 7-day fall in O3 2 days later more often"
    assert sentences_of(result)[0].startswith(story)


@may_find_no_structure
def test_unusual_levels_listed_lags_and_nameless_data(cluster):
    values = planted([("high", "NO2", 168, "low", "O3"), None]).values
    result = cluster(values, n_clusters=2, lags=[1, 2, 168], levels=[0.88, 0.12])
    assert re.match(
        r"High \D+0 \(top 12%\) is followed by low \D+1 \(bottom 12%\) 168 steps later more",
        sentences_of(result)[0],
    )


@may_find_no_structure
def test_tied_values_get_no_rates(cluster):
    rain = planted([("high", "NO2", 1, "high", "NO2"), None], length=4000)
    sentence = sentences_of(cluster(rain.where(rain > 1.7, 0), n_clusters=2))[0]
    assert sentence.endswith("after allowing for how common each is.")


@pytest.mark.parametrize("views", [None, "all"])
@pytest.mark.parametrize(("memory", "n_clusters"), [(0, 2), (0, 4), (0.9, 3), (0.999, 2)])
@may_find_no_structure
def test_noise_gets_no_finding(cluster, views, memory, n_clusters):
    noise = planted([None] * 3, size=8, length=400, memory=memory)
    explanation = qs.explain(cluster(noise, n_clusters=n_clusters, views=views))
    assert (explanation.sentence == "").all()
    assert len(set(explanation["name"].values)) == 1


def cyclic(sizes, *, period=24, freq="h", link=None, length=2400):
    """A group for each size of cycle, which is in every variable. The first group may have a link too."""
    series = planted([link] + [None] * (len(sizes) - 1), length=length, freq=freq)
    wave = np.sin(2 * np.pi * np.arange(length)[:, None] / period + [0, 1, 2])
    return series + np.repeat(sizes, 12)[:, None, None] * wave


@pytest.mark.parametrize("views", [None, "all"])
@pytest.mark.parametrize(
    ("period", "freq", "words"),
    [(24, "h", "daily cycle"), (96, "15min", "daily cycle"), (10, "h", "10 hours"), (7, "D", "week")],
)
def test_a_cycle_is_told_once_and_its_echoes_never(cluster, views, period, freq, words):
    result = cluster(cyclic([1.5, 0.5], period=period, freq=freq, length=40 * 24), n_clusters=2, views=views)
    explanation = qs.explain(result, n=10)
    assert sum(words in sentence for sentence in explanation.sentence.values[result.label.values[0]]) == 1
    assert explanation.lag.max() <= max(1, period // 8)


@pytest.mark.parametrize("views", [None, "all"])
@pytest.mark.parametrize("lag", [5, 29])
def test_a_delay_is_found_beneath_a_cycle(cluster, views, lag):
    series = cyclic([0.4, 0.8], link=("high", "NO2", lag, "low", "O3"))
    lags = qs.explain(cluster(series, n_clusters=2, views=views), n=10).lag.values
    assert set(lags[lags > 3]) == {lag}


def test_a_delay_is_found_among_many_levels_that_echo(cluster):
    series = cyclic([0.4, 0.8], link=("high", "NO2", 29, "low", "O3"))
    result = cluster(series, n_clusters=2, levels=[0.1, 0.25, 0.4, 0.6, 0.75, 0.9])
    lags = qs.explain(result, n=10).lag.values
    assert set(lags[lags > 3]) == {29}


def sharing_weather(memory, link=None):
    """Two groups, each with weather of its own, whose chance correlations all its members have."""
    weather = planted([None] * 2, seed=11, size=1, length=1440, memory=memory).values
    return planted([link, None], length=1440) + (0.5 if link else 1.5) * weather.repeat(12, axis=0)


def out_of_phase():
    """Two variables with the same sharp daily peak some hours apart, which differs at weekends."""
    first, second = (meters([8] * 3, days=60, seed=7, noise=noise) for noise in (0.15, 0))
    shifted = [
        np.roll(each, hours, 1) for each, hours in zip(np.split(second.values, 3), (5, 17, 19), strict=True)
    ]
    second = second.copy(data=np.vstack(shifted) * np.random.default_rng(7).lognormal(0, 0.15, second.shape))
    return xr.concat([first, second.assign_coords(variable=["flow"])], "variable")


def delays(result):
    """`explain` seeks them only for clusters that have nothing plainer to show."""
    search = LinkSearch(result := with_profile(with_examples(result)))
    links = [link for at in range(result.n_clusters) for link in search.links(at, 10, delays_only=True)]
    return {int(result.lag[link.entry.lag]) for link in links}


@pytest.mark.parametrize(
    ("make", "count", "longest"),
    [
        (lambda: sharing_weather(0), 2, 0),
        (out_of_phase, 3, 3),
        (lambda: cyclic([1.5, 0.5], period=12.42, length=1440), 2, 1),
    ],
)
@may_find_no_structure
def test_discover_tells_neither_shared_chance_nor_a_cycle_as_a_delay(make, count, longest):
    assert max(delays(qs.discover(make(), n_clusters=count)), default=0) <= longest


@may_find_no_structure
def test_a_delay_is_found_beneath_shared_weather():
    series = sharing_weather(0, ("high", "NO2", 17, "low", "O3"))
    assert delays(qs.discover(series, n_clusters=2)) == {17}


def test_cluster_tells_the_links_that_it_always_has(cluster, real_data):
    lags = qs.explain(cluster(real_data / "epilepsy.nc", n_clusters=4)).lag.values
    assert (lags == 8).any(axis=1).all()


@pytest.mark.parametrize("options", [{}, {"transform": "difference"}, {"views": "all"}])
def test_a_slice_of_time_explains_as_the_whole_does(cluster, sensors, options):
    result = cluster(sensors[::2, :480], n_clusters=3, **options)
    explanation = qs.explain(result)
    assert explanation.sentence[:, 0].values.all()
    xr.testing.assert_identical(qs.explain(result.isel(time=slice(48))), explanation)


def test_coordinates_that_go_with_the_clusters_come_first(result):
    rng, labels = np.random.default_rng(0), result.label.values
    added = {
        "copy": np.array(list("abcd"))[labels],
        "lot": rng.integers(3, size=40),
        "height": rng.random(40),
    }
    added |= {"serial": [f"n{row}" for row in range(40)], "network": ["one"] * 40}
    explanation = qs.explain(result.assign_coords({name: ("series", each) for name, each in added.items()}))
    strengths = explanation.coordinate_strength.to_series()
    assert strengths.is_monotonic_decreasing
    assert strengths["copy"] == pytest.approx(1)
    assert strengths["lat"] > 0.6
    assert strengths["lot"] == strengths["height"] == 0
    assert not {"serial", "network"} & set(strengths.index)
    assert "100% of cluster 1 is b" in explanation.coordinate_sentence.sel(coordinate="copy").item()


@pytest.mark.parametrize("method", ["adaptive", "paper"])
def test_two_components_do_not_explain_everything(cluster, sensors, method):
    result = cluster(sensors[::2, :480], n_clusters=3, n_components=2, method=method)
    assert qs.scaling(result).r_squared == pytest.approx(result.explained_variance_ratio.sum().item())
    assert qs.scaling(result).r_squared < 0.99


@may_find_no_structure
def test_the_spectrum_agrees_with_the_members_periodograms(cluster):
    series = planted([("high", "NO2", 2, "low", "O3"), None], length=2000, memory=0.3)
    result = cluster(series, n_clusters=2)
    spectrum = qs.explain(result).spectrum.sel(cluster=result.label.values[0])
    expected = qs.spectrum(series[:12], bandwidth=0.04).mean("series").compute()
    expected = expected.sel(frequency=spectrum.frequency, method="nearest")
    assert spectrum.dims == expected.dims
    assert np.abs(spectrum.values - expected.values).mean() < 0.1 * np.abs(expected.values).mean()
    link = {"variable": "NO2", "level": 0.9, "variable2": "O3", "level2": 0.1}
    assert np.corrcoef(spectrum.sel(link).imag, expected.sel(link).imag)[0, 1] > 0.95


def test_unobserved_lags_and_empty_clusters(result):
    profile = result.profile.where((result.lag != 5) & (result.cluster != 2))
    explanation = qs.explain(result.assign(profile=profile), n=2)
    assert explanation.spectrum.notnull().all(explanation.spectrum.dims[1:]).values.tolist() == [1, 1, 0]
    assert (explanation.sentence != "").values.tolist() == [[1, 1], [1, 1], [0, 0]]
    assert all("cluster 1" in sentence for sentence in explanation.sentence.values[0])


def test_bad_input_is_explained(result):
    with pytest.raises(qs.QcdstreamError, match="needs 'profile'"):
        qs.explain(result.qcd.members(0))
    with pytest.raises(qs.QcdstreamError, match="not a list"):
        qs.explain([result])
    with pytest.raises(qs.QcdstreamError, match="same selection along variable2"):
        qs.explain(result.sel(variable=["O3", "NO2", "PM10"]))
    with pytest.raises(qs.QcdstreamError, match="n=0"):
        qs.explain(result, n=0)
