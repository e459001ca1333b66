"""What editors, type checkers and `help` show agrees with what is accepted."""

import inspect
import pydoc
import re
import subprocess
import sys
from pathlib import Path

import pytest

import qcdstream as qs
from qcdstream.settings.base import choices
from qcdstream.settings.discover import DiscoverSettings, RefineSettings
from qcdstream.settings.fit import PartitionOptions
from qcdstream.settings.input import InputOptions
from qcdstream.settings.job import (
    AssignSettings,
    BandSettings,
    IngestSettings,
    Settings,
    SpectrumSettings,
    TrackSettings,
)
from qcdstream.settings.simulation import SimulationOptions

MODELS = {
    "cluster": Settings,
    "discover": DiscoverSettings,
    "refine": RefineSettings,
    "assign": AssignSettings,
    "stability": AssignSettings,
    "confidence_bands": BandSettings,
    "track": TrackSettings,
    "open_series": InputOptions,
    "ingest": IngestSettings,
    "fuzzy_partition": PartitionOptions,
    "simulate": SimulationOptions,
    **dict.fromkeys(["spectrum", "coherency", "distances"], SpectrumSettings),
}


def public_functions():
    found = [getattr(module, name) for module in (qs, qs.metrics, qs.plot) for name in module.__all__]
    queries = type(qs.simulate("toy", length=16).to_dataset().qcd)
    found += [item for name, item in vars(queries).items() if not name.startswith("_")]
    return list(filter(inspect.isfunction, found))


@pytest.mark.parametrize(("name", "model"), MODELS.items())
def test_a_signature_has_the_names_defaults_and_choices_of_its_model(name, model):
    parameters = inspect.signature(getattr(qs, name)).parameters
    keywords = {key for key, item in parameters.items() if item.kind is item.KEYWORD_ONLY}
    assert keywords - {"source", "append"} == set(model.model_fields) - {"scenario"}
    for key in keywords & set(model.model_fields):
        field = model.model_fields[key]
        assert parameters[key].default == (inspect.Parameter.empty if field.is_required() else field.default)
        assert choices(parameters[key].annotation) == choices(field.annotation), key


@pytest.mark.parametrize("function", public_functions(), ids=lambda function: function.__qualname__)
def test_a_docstring_has_each_parameter_what_is_returned_and_an_example(function):
    text, signature = inspect.getdoc(function), inspect.signature(function)
    for name, parameter in signature.parameters.items():
        entry = re.search(rf"^(\w+, )*{name}(, \w+)* : (.*)", text, re.MULTILINE)
        assert entry or name == "self", name
        assert all(str(word) in entry[3] for word in choices(parameter.annotation)), name
    assert ("Returns\n-------" in text) == (signature.return_annotation is not None)
    assert "Examples\n--------\n>>> " in text


def test_help_is_readable_and_begins_with_what_matters():
    lines = pydoc.plain(pydoc.render_doc(qs.cluster)).splitlines()
    assert max(map(len, lines)) <= 120
    assert "n_clusters='auto'," in [line.strip() for line in lines[:8]]


PROGRAM = """\
import qcdstream as qs
result = qs.cluster("a.csv", n_clusters=[2, 3], method="paper", levels=(0.2, 0.8), last="90d")
qs.track(result, "a.csv", window="14d")
qs.estimators.FuzzyCMeans(n_clusters=2)
qs.cluster("a.csv", n_clustres=3)  # wrong
qs.cluster("a.csv", method=42)  # wrong
qs.cluster("a.csv", method="papre")  # wrong
qs.clustr("a.csv")  # wrong
qs.track(result, "a.csv")  # wrong
qs.run("job.toml", robust="very")  # wrong
qs.open_series("a.csv", n_clusters=3)  # wrong
qs.simulate("sensor")  # wrong
"""


def test_a_type_checker_finds_each_mistake_and_nothing_else(tmp_path):
    (tmp_path / "user.py").write_text(PROGRAM)
    root = Path(__file__).parents[2]
    # Only the modules that define what the program calls are read. All that they import would take a minute.
    called = (qs.cluster, qs.track, qs.run, qs.open_series, qs.simulate, qs.estimators.FuzzyCMeans)
    modules = ",".join(["qcdstream", "qcdstream.settings.*", *(each.__module__ for each in called)])
    (tmp_path / "mypy.ini").write_text(
        f"[mypy]\nno_site_packages = True\nfollow_imports = skip\n[mypy-{modules}]\nfollow_imports = silent\n"
    )
    flags = ["--config-file", tmp_path / "mypy.ini", "--cache-dir", root / ".mypy_cache" / "user"]
    done = subprocess.run(
        [sys.executable, "-m", "mypy", *flags, tmp_path / "user.py"], cwd=root, capture_output=True, text=True
    )
    found = {int(line) for line in re.findall(r"user.py:(\d+): error", done.stdout, re.MULTILINE)}
    wrong = {number for number, line in enumerate(PROGRAM.splitlines(), 1) if line.endswith("# wrong")}
    assert found == wrong, done.stdout + done.stderr
