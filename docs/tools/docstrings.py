"""Give mkdocstrings the docstrings that `help` shows: `takes` adds the options to them only at import."""

import inspect
import re
from typing import Any

import griffe

_CHOICES = re.compile(r"(?<=\w : )(?=\{)")


class ImportedDocstrings(griffe.Extension):
    def on_object(self, *, obj: griffe.Object, **_: Any) -> None:
        if not obj.docstring or not (obj.is_function or obj.is_class):
            return
        if any(item.callable_path.endswith(".takes") for item in obj.decorators):
            obj.docstring.value = inspect.getdoc(griffe.dynamic_import(obj.path))
        # Griffe would take the first word in braces for the default.
        obj.docstring.value = _CHOICES.sub("one of ", obj.docstring.value)
