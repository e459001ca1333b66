"""Build the manual into site/ with Zensical: `python -m docs.tools.site`. A dead link or anchor fails the build.

Zensical takes one folder of finished pages. So this copies docs/, and adds the README as the front page, its tables as
the navigation, and the API pages.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any

import yaml

from docs.tools import reference

TOOLS = Path(__file__).parent
ROOT = TOOLS.parents[1]
_FROM_ROOT = {"index.md": "README.md", "CONTRIBUTING.md": "CONTRIBUTING.md"}
_LINK_OUT_OF_DOCS = re.compile(r"\]\(\.\./([^)#]+)")
_API_PAGES = {
    "qs": ("Functions", "api/functions.md"),
    "result.qcd": ("Queries", "api/queries.md"),
    "qs.plot": ("Plots", "api/plots.md"),
    "qs.metrics": ("Metrics", "api/metrics.md"),
    "qs.estimators": ("Estimators", "api/estimators.md"),
}


def navigation(readme: str) -> list[dict[str, Any]]:
    """A section for each heading of the README that has a table of pages."""
    sections: list[dict[str, Any]] = [{"Home": "index.md"}]
    for section in readme.split("\n## ")[1:]:
        pages: list[dict[str, Any]] = []
        for title, path in re.findall(r"^\| \[(.+?)\]\((?:docs/)?(\S+\.md)\) \|", section, re.MULTILINE):
            pages.append({title: path})
            if path == reference.PAGE.name:
                pages.append({"Python API": [dict([page]) for page in _API_PAGES.values()]})
        if pages:
            sections.append({section.partition("\n")[0]: pages})
    return sections


def _settings() -> dict[str, Any]:
    settings = yaml.safe_load(_read(TOOLS / "site.yml"))
    handler = settings["plugins"]["mkdocstrings"]["handlers"]["python"]
    handler["paths"] = [str(ROOT)]
    handler["options"]["extensions"] = [str(TOOLS / "docstrings.py")]
    return settings | {"nav": navigation(_read(ROOT / "README.md"))}


def _gather(folder: Path) -> None:
    shutil.copytree(ROOT / "docs", folder, ignore=shutil.ignore_patterns("tools", "*.py", "__pycache__"))
    pages = {path.name: _read(path) for path in folder.glob("*.md")}
    pages[reference.PAGE.name] = _linked_to_api(reference.filled(pages[reference.PAGE.name]))
    pages |= {path: _read(ROOT / name).replace("](docs/", "](") for path, name in _FROM_ROOT.items()}
    # A site cannot link out of its folder, so it gets a copy of each such file.
    linked = {"CITATION.cff", *(path for page in pages.values() for path in _LINK_OUT_OF_DOCS.findall(page))}
    copies = {path: _read(ROOT / path) for path in linked - set(pages)}
    pages = {path: _LINK_OUT_OF_DOCS.sub(r"](\1", page) for path, page in pages.items()}
    for path, text in (pages | copies | _api_pages()).items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_text(text, encoding="utf-8")


def _linked_to_api(page: str) -> str:
    for name, item in reference.public_objects().items():
        page = re.sub(rf"(?<=\|\s|,\s)`{re.escape(name)}(\(.*?\))?`", rf"[\g<0>][{_path(item)}]", page)
    return page


def _api_pages() -> dict[str, str]:
    entries = defaultdict(list)
    for name, item in reference.public_objects().items():
        options = f"    options:\n      heading: {name}\n      toc_label: {item.__name__}\n"
        entries[name.rpartition(".")[0]].append(f"::: {_path(item)}\n{options}")
    return {path: "\n".join([f"# {title}\n", *entries[home]]) for home, (title, path) in _API_PAGES.items()}


def _path(item: type) -> str:
    return f"{item.__module__}.{item.__qualname__}"


def _read(path: Path) -> str:
    return path.read_text(encoding="utf-8")


def build() -> int:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _gather(folder / "docs")
        (folder / "mkdocs.yml").write_text(yaml.safe_dump(_settings(), sort_keys=False), encoding="utf-8")
        status = subprocess.run(
            [sys.executable, "-m", "zensical", "build", "--strict"], cwd=folder
        ).returncode
        if not status:
            shutil.rmtree(ROOT / "site", ignore_errors=True)
            shutil.move(folder / "site", ROOT / "site")
        return status


if __name__ == "__main__":
    sys.exit(build())
