"""Commit a result to an output that other jobs may share, with the cluster numbers of the previous run."""

import json
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, field

import xarray as xr
import xxhash

from qcdstream import ids
from qcdstream.execution.runner import Runner
from qcdstream.pipeline.changes import follow
from qcdstream.pipeline.encode import Collection
from qcdstream.pipeline.plan import Plan
from qcdstream.schema import with_warnings
from qcdstream.settings.input import InputOptions
from qcdstream.store.blocks import code_digest
from qcdstream.store.checksums import DamagedResultError
from qcdstream.store.output import Commit, Run
from qcdstream.store.results import read_manifest, read_result
from qcdstream.store.writing import verify_result, write_result

# These show in the labels. A night on which no reading arrived commits nothing, though `as_of` has moved on.
_SHOWN_BY_LABELS = {"start", "end", "last", "as_of", "metadata", "snapshot"}
_RECORDED = ("format_version", "n_used", "n_clusters", "n_arrived", "n_left", "n_moved", "recipe")


def fingerprint(plan: Plan, collection: Collection, coordinates: dict[Hashable, xr.Variable]) -> str:
    """Equal for two jobs only if their values, labels, settings and code are."""
    labels = coordinates | {name: plan.series[name].variable for name in ("time", "variable")}
    digest = xxhash.xxh3_128(collection.content)
    options = plan.chosen | plan.settings.model_dump(
        mode="json", include=set(InputOptions.model_fields) - _SHOWN_BY_LABELS
    )
    digest.update(json.dumps([code_digest("pca", "clustering", "pipeline"), plan.units, options]).encode())
    digest.update(plan.other_inputs)
    for name in sorted(labels, key=str):
        digest.update(f"{name}:{len(labels[name])}".encode())
        digest.update(ids.hashes_of(labels[name]).data)
    return digest.hexdigest()


@dataclass
class Publisher:
    runner: Runner
    run: Run
    fingerprint: str
    _damage: list[str] = field(default_factory=list)

    def unchanged(self) -> xr.Dataset | None:
        """The newest result, if this job would only repeat it."""
        sequences = self.run.output.sequences()
        with suppress(DamagedResultError):
            newest = self.run.output.commit(sequences[-1]) if sequences else None
            if newest and newest["fingerprint"] != self.fingerprint:
                return None  # without reading its every file, which `publish` will do
        return self._repeated(self._previous(sequences))

    def blocks_in_use(self) -> list[str]:
        """Those of the newest run. A run that read no source keeps them for the next one that does."""
        previous = self._previous(self.run.output.sequences())
        return read_manifest(self.run.output, previous)["blocks"] if previous else []

    def publish(self, result: xr.Dataset, block_keys: list[str]) -> tuple[xr.Dataset, bool]:
        """The stored result, and whether it was this job that committed it."""
        output = self.run.output
        while True:
            sequences = output.sequences()
            previous = self._previous(sequences)
            if (repeated := self._repeated(previous)) is not None:
                return repeated, False
            try:
                final = follow(self.runner, result, read_result(output, previous)) if previous else result
                final = with_warnings(final, *self._damage).assign_attrs(run=self.run.id)
                manifest = write_result(self.runner, final, self.run.folder, block_keys)
            except DamagedResultError:
                if output.sequences() == sequences:
                    raise
                continue  # the previous run was superseded and pruned meanwhile
            details = {
                "manifest": manifest,
                "fingerprint": self.fingerprint,
                "n_series": final.sizes["series"],
                **{name: final.attrs.get(name) for name in _RECORDED},
                "time_end": str(final.indexes["time"][-1]),
            }
            # Pruning frees old places in the sequence, so being able to create one is not enough.
            last = max(sequences, default=0)
            if max(output.sequences(), default=0) == last and (commit := self.run.commit(last + 1, details)):
                return read_result(output, commit), True

    def _previous(self, sequences: list[int]) -> Commit | None:
        """The newest commit whose result is intact."""
        self._damage = []
        for sequence in reversed(sequences):
            try:
                if commit := self.run.output.commit(sequence):
                    verify_result(self.runner, self.run.output, commit)
                    return commit
            except DamagedResultError:
                self._damage.append(f"Run {sequence} is damaged, so cluster numbers were not taken from it.")
        return None

    def _repeated(self, previous: Commit | None) -> xr.Dataset | None:
        if previous and not self._damage and previous["fingerprint"] == self.fingerprint:
            return read_result(self.run.output, previous)
        return None
