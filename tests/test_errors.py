import numpy as np
import pytest

import qcdstream as qs


def short_row(path):
    """Its warning comes from the thread that reads ahead."""
    lines = [f"{name},{step},{step % 7}.5,{step % 5}.5" for name in "ab" for step in range(30)]
    path.write_text("\n".join(["id,time,x,y", *lines[:20], "a,20,1.5", *lines[21:]]))
    return path


@pytest.mark.parametrize("call", ["cluster", "assign", "track", "transformer", "open_series"])
def test_a_warning_points_at_the_callers_line(call, three_kinds, fitted, tmp_path):
    series = three_kinds.copy()
    series[0, 0, 0] = np.inf
    calls = {
        "cluster": lambda: qs.cluster(series, n_clusters=3),
        "assign": lambda: qs.assign(fitted, series),
        "track": lambda: qs.track(fitted, series, window=500),
        "transformer": lambda: qs.estimators.QCDTransformer().fit_transform(series),
        "open_series": lambda: qs.open_series(short_row(tmp_path / "a.csv")),
    }
    with pytest.warns(qs.QcdstreamWarning) as caught:
        calls[call]()
    assert {(item.filename, item.lineno) for item in caught} == {
        (__file__, calls[call].__code__.co_firstlineno)
    }


@pytest.mark.parametrize(
    "call",
    [
        lambda result: qs.cluster(np.zeros((4, 32)), fuzziness=1),
        lambda result: qs.cluster(np.zeros((4, 3))),
        lambda result: qs.fuzzy_partition([[np.nan], [1.0]], n_clusters=2),
        lambda result: qs.metrics.fuzzy_rand([0, 1], [[2, 0], [0, 1]]),
        lambda result: result.qcd.members(7),
    ],
)
def test_an_error_about_a_value_is_a_value_error(call, fitted):
    with pytest.raises(qs.QcdstreamError) as raised:
        call(fitted)
    assert isinstance(raised.value, ValueError)
