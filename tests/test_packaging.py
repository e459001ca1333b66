"""The built wheel, away from the checkout. `.ci/installs` does the full installs, which take minutes."""

import os
import re
import subprocess
import sys
import zipfile
from collections import Counter
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder

import qcdstream as qs

ROOT = Path(__file__).parent.parent

JOB = """
import sys
sys.modules.update(dict.fromkeys(["matplotlib", "s3fs", "sklearn", "python_calamine"]))
import qcdstream as qs
assert "site" in qs.__file__
result = qs.cluster(qs.simulate(2, length=1000), n_clusters=3, output="out")
print(result.cluster_size.values)
qs.write_report(result, "a.html")
for attempt in ("qs.plot.scaling(result)", "qs.open_result('s3://a')", "import qcdstream.estimators"):
    try:
        exec(attempt)
    except (qs.QcdstreamError, ImportError) as error:
        print(error)
"""


@pytest.fixture
def site(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    return tmp_path / "site"


def test_the_wheel_runs_the_main_job_with_no_extra_and_no_writable_cache(site, tmp_path):
    assert (site / "qcdstream/py.typed").exists()
    assert (site / "qcdstream/report/templates/page.html").exists()
    # A file in the way of each cache folder stops even root from writing there.
    for package in site.rglob("__init__.py"):
        package.with_name("__pycache__").touch()
    environment = os.environ | {"PYTHONPATH": str(site), "HOME": os.devnull, "XDG_CACHE_HOME": os.devnull}
    environment.pop("NUMBA_CACHE_DIR", None)
    environment.pop("QCDSTREAM_ALWAYS_COMPILE", None)
    done = subprocess.run(
        [sys.executable, "-c", JOB], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "[5 5 5]" in done.stdout
    assert all(f'pip install "qcdstream[{extra}]"' in done.stdout for extra in ("plot", "s3", "sklearn"))


def test_every_public_name_resolves():
    assert all(getattr(qs, name) is not None for name in qs.__all__)


def test_no_two_classes_share_a_name():
    sources = (path.read_text(encoding="utf-8") for path in (ROOT / "qcdstream").rglob("*.py"))
    names = Counter(name for source in sources for name in re.findall(r"^class (\w+)", source, re.MULTILINE))
    assert [name for name, count in names.items() if count > 1] == []
