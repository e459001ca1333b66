"""Run tutorial.md, and put in what it prints and draws: `python -m docs.tools.tutorial`."""

import contextlib
import io
import re
import shutil
import tempfile
import warnings
from pathlib import Path
from textwrap import fill
from typing import Any

import qcdstream as qs

PAGE = Path(__file__).parents[1] / "tutorial.md"
PICTURES = PAGE.parent / "images" / "tutorial"
_EXAMPLE = re.compile(r"(```python\n(.*?)```\n)(?:\n```text\n.*?```\n)?", re.DOTALL)
_WIDTH = 100


def with_output(page: str, names: dict[str, Any]) -> str:
    """Run the page's examples in the current folder, and follow each with its warnings and what it printed."""

    def run(example: re.Match[str]) -> str:
        printed = io.StringIO()
        with contextlib.redirect_stdout(printed), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("error")
            warnings.simplefilter("always", qs.QcdstreamWarning)
            exec(example[2], names)
        lines = [f"QcdstreamWarning: {each.message}" for each in caught] + printed.getvalue().splitlines()
        output = "".join(fill(line, _WIDTH, subsequent_indent="    ") + "\n" for line in lines)
        return example[1] + (f"\n```text\n{output}```\n" if output else "")

    return _EXAMPLE.sub(run, page)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        PAGE.write_text(with_output(PAGE.read_text(encoding="utf-8"), {}), encoding="utf-8")
        shutil.rmtree(PICTURES, ignore_errors=True)
        PICTURES.mkdir()
        for picture in Path().glob("*.png"):
            shutil.copy(picture, PICTURES)
