"""What MkDocs adds to docs/: the README as the front page, its table as the navigation, and the API pages."""

import re
from collections import defaultdict
from pathlib import Path

import reference
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
_FROM_ROOT = {"index.md": "README.md", "CONTRIBUTING.md": "CONTRIBUTING.md"}
_LINK_OUT_OF_DOCS = re.compile(r"\]\(\.\./([^)#]+)")
_API_PAGES = {
    "qs": ("Functions", "api/functions.md"),
    "result.qcd": ("Queries", "api/queries.md"),
    "qs.plot": ("Plots", "api/plots.md"),
    "qs.metrics": ("Metrics", "api/metrics.md"),
    "qs.estimators": ("Estimators", "api/estimators.md"),
}


def on_config(config: MkDocsConfig) -> None:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    pages = re.findall(r"^\| \[(.+?)\]\((?:docs/)?(\S+\.md)\) \|", readme, re.MULTILINE)
    config.nav = [{"Home": "index.md"}]
    for title, path in pages:
        config.nav.append({title: path})
        if path == reference.PAGE.name:
            config.nav.append({"Python API": [dict([page]) for page in _API_PAGES.values()]})


def on_files(files: Files, config: MkDocsConfig) -> None:
    pages = {
        path: (ROOT / name).read_text(encoding="utf-8").replace("](docs/", "](")
        for path, name in _FROM_ROOT.items()
    }
    # A site cannot link out of its folder, so it gets a copy of each such file.
    linked = {"CITATION.cff"} | {
        path
        for page in files.documentation_pages()
        for path in _LINK_OUT_OF_DOCS.findall(page.content_string)
    }
    copies = {path: (ROOT / path).read_bytes() for path in linked - set(pages) if (ROOT / path).is_file()}
    for path, content in (pages | copies | _api_pages()).items():
        files.append(File.generated(config, path, content=content, inclusion=InclusionLevel.INCLUDED))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if page.file.src_uri == reference.PAGE.name:
        markdown = reference.filled(markdown)
        for name, item in reference.public_objects().items():
            call = rf"(?<=^\| )`{re.escape(name)}(\(.*?\))?`"
            markdown = re.sub(call, rf"[\g<0>][{_path(item)}]", markdown, flags=re.MULTILINE)
    return _LINK_OUT_OF_DOCS.sub(r"](\1", markdown)


def _path(item: type) -> str:
    return f"{item.__module__}.{item.__qualname__}"


def _api_pages() -> dict[str, str]:
    entries = defaultdict(list)
    for name, item in reference.public_objects().items():
        options = f"    options:\n      heading: {name}\n      toc_label: {item.__name__}\n"
        entries[name.rpartition(".")[0]].append(f"::: {_path(item)}\n{options}")
    return {path: "\n".join([f"# {title}\n", *entries[home]]) for home, (title, path) in _API_PAGES.items()}
