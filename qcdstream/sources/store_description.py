"""What a store of series keeps of how its sources were read, so that appends are read alike."""

import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, Self

from pydantic import TypeAdapter, ValidationError

from qcdstream.errors import InputError, StorageError
from qcdstream.settings.input import ColumnOptions, InputOptions
from qcdstream.sources.description.model import Description
from qcdstream.sources.description.stored import StoreState

_READING = (
    "qcdstream_reading"  # at the root: options that bear on the values, as earlier releases keep them too
)
_DESCRIPTION = "qcdstream_description"
_FORMAT_VERSION = 1
_OF_COLUMNS = ColumnOptions.model_fields.keys() - {"variables", "rename"}
_OF_FORM = {*ColumnOptions.model_fields, "date_order", "time_format"} | {
    *("encoding", "delimiter", "decimal", "header_row", "sheet")
}
_OF_ONE_CALL = {
    "start",
    "end",
    "last",
    "as_of",
    "consecutive",
    "metadata",
    "snapshot",
    "expect",
    "storage_options",
}
_OF_VALUES = InputOptions.model_fields.keys() - _OF_FORM - _OF_ONE_CALL
_MOST_FORMS = 8


@dataclass(frozen=True)
class Form:
    """One kind of table that went into the store, with the options that were given for it."""

    options: Mapping[str, Any]
    description: Description

    def completed(self, given: InputOptions) -> InputOptions | None:
        """`given`, with this form's options for the rest. None if it gives the columns other roles."""
        own = _set_among(given, _OF_FORM)
        if any(own[name] != self.options.get(name) for name in own.keys() & _OF_COLUMNS):
            return None
        spells_times = {"date_order", "time_format"} if own.keys() & {"date_order", "time_format"} else set()
        return _with_defaults(
            given, {name: self.options[name] for name in self.options.keys() - spells_times}
        )


@dataclass(frozen=True)
class StoreDescription:
    forms: tuple[Form, ...] = ()  # several, where the history came as Parquet and the nights come as CSV
    state: StoreState | None = None  # None where only arrays or an earlier release wrote it
    options: Mapping[str, Any] = field(default_factory=dict)  # those that bear on the values
    format_version: int = _FORMAT_VERSION
    is_recorded: bool = True  # False for a store from before descriptions

    @classmethod
    def of(cls, attributes: Mapping[str, Any], where: str) -> Self:
        """From the attributes of a store's root."""
        try:
            stored = json.loads(attributes.get(_DESCRIPTION, "{}"))
            if stored.get("format_version", 1) > _FORMAT_VERSION:
                raise InputError(
                    f"{where} was written by a later version of qcdstream. Upgrade to append to it."
                )
            options = json.loads(attributes.get(_READING, "{}"))
            return _adapter().validate_python(stored | {"options": options, "is_recorded": bool(stored)})
        except (json.JSONDecodeError, ValidationError):
            raise StorageError(f"The description in {where} is damaged. Ingest it to a new store.") from None

    def attributes(self) -> dict[str, str]:
        described = {_DESCRIPTION: _adapter().dump_json(self, exclude={"options", "is_recorded"}).decode()}
        return described | ({_READING: json.dumps(self.options)} if self.options else {})

    def completed(self, given: InputOptions) -> InputOptions:
        return _with_defaults(given, self.options)

    def after(
        self,
        options: InputOptions,
        description: Description | None,
        state: StoreState | None,
        form: Form | None = None,
        *,
        is_first: bool = True,
    ) -> Self:
        """Once a source has been added. `form` is the one by which it was read, if any."""
        values = _set_among(options, _OF_VALUES) if is_first else self.options
        if description is None:
            return replace(self, state=state, options=values)
        own = _set_among(options, _OF_FORM)
        # A choice of variables holds for later batches only if the store began with one, and it can only grow.
        chosen, earlier = own.pop("variables", []), form.options.get("variables", []) if form else []
        if is_first or earlier:
            own |= {"variables": list(dict.fromkeys([*earlier, *chosen]))} if earlier or chosen else {}
        if form:
            header = tuple(dict.fromkeys([*form.description.header, *description.header]))
            description = replace(
                description, header=header, dialect=description.dialect or form.description.dialect
            )
        forms = (Form(own, description.form()), *(other for other in self.forms if other != form))
        return replace(self, forms=forms[:_MOST_FORMS], state=state, options=values)


@cache
def _adapter() -> TypeAdapter[Any]:
    return TypeAdapter(StoreDescription)


def _set_among(options: InputOptions, names: Collection[str]) -> dict[str, Any]:
    return options.model_dump(mode="json", include=set(names), exclude_defaults=True)


def _with_defaults(given: InputOptions, defaults: Mapping[str, Any]) -> InputOptions:
    earlier = InputOptions.parse(defaults)
    unset = [name for name in defaults if name not in given.model_fields_set]
    return given.model_copy(update={name: getattr(earlier, name) for name in unset}).repeating(unset)
