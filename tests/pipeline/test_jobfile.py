import json
from pathlib import Path

import numpy as np
import pytest

import qcdstream as qs
from qcdstream.pipeline.jobfile import read_job
from tests.incidental import may_leave_out
from tests.tolerances import REFIT, assert_close

NIGHTLY = Path(__file__).parents[2] / "pipelines" / "nightly.toml"


def test_paths_follow_the_file_and_variables_the_environment(tmp_path, monkeypatch):
    monkeypatch.setenv("SITE", "north")
    job = tmp_path / "job.toml"
    job.write_text(
        'source = ["in/$SITE/*.csv", "memory://${SITE}"]\noutput = "../${NO_SUCH_NAME:-out}"\n'
        'variables = ["US$$"]\nseed = 1\nend = 2024-01-01\n[storage_options]\nsecret = "${SITE}"\n'
    )
    source, settings = read_job(job, {"seed": 2, "as_of": "2023-01-01"})
    assert source == [f"{tmp_path}/in/north/*.csv", "memory://north"]
    assert (settings.output, settings.variables, settings.seed) == (str(tmp_path.parent / "out"), ["US$"], 2)
    assert settings.storage_options == {"secret": "north"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('source = "a"\nn_cluster = 3', "Unknown option 'n_cluster'. Did you mean 'n_clusters'?"),
        ('sorce = "a"', "Is 'sorce' meant"),
        ('source = "$NO_SUCH_NAME/a"', "NO_SUCH_NAME is not set"),
        ("source = ", "not TOML"),
        (
            'source = "a"\n[storage_options]\nanon = true\noutput = "b"',
            "'output' stands under [storage_options]",
        ),
        ('source = "a"\noutput = ["s3://me:hunter22@b"]', "output=['s3://***@b']"),
        ('source = "a"\nscratch = {secret = "hunter22"}', "Invalid scratch: "),
    ],
)
def test_bad_job_files(tmp_path, command, text, message):
    (tmp_path / "job.toml").write_text(text)
    code, _, logged = command("run", tmp_path / "job.toml")
    assert code == 2
    assert message in logged
    assert "job.toml" in logged


@may_leave_out
def test_the_nightly_job_over_several_days(tmp_path, monkeypatch, command):
    """With a shorter window, which needs fewer files."""
    monkeypatch.setenv("LAKE", str(tmp_path))
    nightly = tmp_path / "nightly.toml"
    nightly.write_text(NIGHTLY.read_text().replace('last = "90d"', 'last = "35d"'))
    series = qs.simulate("sensors", n_per_cluster=8, length=24 * 38)
    table = (
        series.reset_coords(drop=True).to_dataset("variable").to_dataframe().dropna(how="all").reset_index()
    )
    table = table.rename(columns={"series": "sensor"}).assign(
        date=lambda rows: rows.time.dt.strftime("%Y-%m-%d")
    )
    dates, results = sorted(table.date.unique()), []
    for new_dates in (dates[:36], dates[36:37], dates[37:]):
        table[table.date.isin(new_dates)].to_parquet(tmp_path / "readings", partition_cols=["date"])
        results.append(qs.run(nightly))
        assert results[-1].sizes["time"] == 35 * 24
        assert results[-1].time.values[-1] == np.datetime64(f"{new_dates[-1]}T23")
    assert "calendar" in json.loads(results[0].views)
    assert json.loads(command("run", nightly, "--json")[1])["committed"] is False
    assert qs.runs(tmp_path / "clusters").run.tolist() == [result.run for result in results]
    clear = results[0].series[results[0].membership.max("cluster") > 0.8]
    assert len(clear) > 15
    np.testing.assert_array_equal(results[2].label.sel(series=clear), results[0].label.sel(series=clear))
    backfill = qs.run(nightly, as_of=dates[35], output=None)
    assert_close(backfill.membership, results[0].membership, REFIT)
