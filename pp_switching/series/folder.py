"""A run's folder: ``series.json`` says what is run, and each finished chunk is a NumPy ``.npz`` file.

Every file appears whole or not at all, and none holds a pickle.
"""

import json
import os
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_switching import migrations
from pp_switching.adapters.files.source import AnyPath, as_path
from pp_switching.core.grid import Floats
from pp_switching.core.objective import Objective, PowerFlow
from pp_switching.core.options import Options
from pp_switching.errors import InputError, warn
from pp_switching.runtime.atomic import check_folder, make_folder, replacing
from pp_switching.series.fingerprint import fingerprint
from pp_switching.series.record import Block, Record
from pp_switching.series.result import SeriesResult, summarise
from pp_switching.series.windows import Plan

_MANIFEST = "series.json"
_CHUNKS = "chunk-*.npz"
_DAMAGE = (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error)


def load_series(folder: AnyPath) -> SeriesResult:
    """The results that `run_series` stored in a folder. Snapshots that it has not reached are "not run"."""
    store = Folder.open(folder)
    records = {number: store.read(number) for number in store.finished()}
    return summarise(
        store.plan,
        store.snapshots,
        store.weights,
        records,
        store.objective,
        store.power_flow,
        store.overload_cost,
    )


@dataclass(frozen=True, eq=False)
class Folder:
    path: Path
    plan: Plan
    snapshots: pd.Index
    weights: Floats
    digests: dict[str, str]  # by name of the input
    objective: Objective
    power_flow: PowerFlow
    overload_cost: float | None

    @classmethod
    def open(cls, folder: AnyPath) -> "Folder":
        path = as_path(folder)
        if not os.path.isfile(path / _MANIFEST):
            raise InputError(f"{path} has no {_MANIFEST}. Name a folder that run_series wrote.")
        try:
            stored = _manifest(path)
            if (version := stored["format_version"]) <= migrations.FORMAT_VERSION:
                snapshots, weights = _snapshots(stored["snapshots"]), np.array(stored["weights"], dtype=float)
                plan, objective = Plan(**stored["plan"]), Objective(stored["objective"])
                power_flow, digests = PowerFlow(stored["power_flow"]), dict(stored["input"])
        except _DAMAGE as error:
            raise InputError(
                f"{path / _MANIFEST} is damaged ({error!r}). Restore it, or run again into a new folder."
            ) from error
        migrations.refuse_newer(path, version)
        return cls(path, plan, snapshots, weights, digests, objective, power_flow, stored["overload_cost"])

    @classmethod
    def of_format_1(cls, folder: AnyPath) -> "Folder | None":
        """That folder, if it holds results in that format."""
        if not os.path.isfile((path := as_path(folder)) / _MANIFEST):
            return None
        found = cls.open(path)
        return found if _manifest(path)["format_version"] == 1 and any(path.glob(_CHUNKS)) else None

    @classmethod
    def prepare(
        cls,
        folder: AnyPath,
        plan: Plan,
        snapshots: pd.Index,
        weights: Floats,
        options: Options,
        digests: dict[str, str],
        older: Callable[[], dict[str, str]],
    ) -> "Folder":
        """A new folder, or that of an earlier run of the same input."""
        new = cls(
            as_path(folder),
            plan,
            snapshots,
            weights,
            digests,
            options.objective,
            options.power_flow,
            options.overload_cost,
        )
        path = new.path
        if not os.path.isfile(path / _MANIFEST) and not os.path.isfile(path):
            check_folder(make_folder(path))
        if (path / _MANIFEST).is_file():
            old = cls.open(path).digests
            if any(path.glob(_CHUNKS)):
                if not (differing := migrations.differing_inputs(old, digests, older)):
                    return replace(new, digests=old)
                raise InputError(
                    f"{path} holds the results of another call, "
                    f"whose input differs in: {', '.join(differing[:8])}. "
                    "Repeat that call, or choose another folder."
                )
        elif path.is_file() or not all(file.name.startswith(".") for file in path.iterdir()):
            raise InputError(f"{path} exists and is not a folder of run_series. Name a new or empty folder.")
        manifest = {
            "format_version": migrations.FORMAT_VERSION,
            "plan": asdict(plan),
            "input": digests,
            "objective": new.objective,
            "power_flow": new.power_flow,
            "overload_cost": new.overload_cost,
            "snapshots": _stored_snapshots(snapshots),
            "weights": weights.tolist(),
        }
        with replacing(path / _MANIFEST) as draft:
            draft.write_text(json.dumps(manifest), encoding="utf-8")
        return new

    def finished(self) -> list[int]:
        return [number for number in range(self.plan.chunk_count) if self._file(number).exists()]

    def resume(self) -> dict[int, Record]:
        """The chunks that need not be solved again."""
        records: dict[int, Record] = {}
        for number in self.finished():
            if self.plan.rolling and number > len(records):
                self._file(number).unlink()  # it follows from a window that is solved anew
                continue
            try:
                records[number] = self.read(number)
            except InputError:
                warn(
                    f"{self._file(number)} is damaged or from another run, so its snapshots are solved "
                    "again. If this recurs, check that no other run writes to the folder."
                )
        return records

    def write(self, number: int, record: Record) -> None:
        blocks = [(name, block) for name, blocks in record.blocks.items() for block in blocks]
        header = {
            "chunk": [fingerprint(self.digests), number],
            "windows": record.windows,
            "branches": record.branches,
            "handover": record.handover,
            "splits": record.splits,
            "shifters": record.shifters,
            "assumed": record.assumed,
            "curative": record.curative,
            "blocks": [(name, block.positions.tolist(), block.columns) for name, block in blocks],
        }
        arrays: dict[str, Any] = {f"block_{index}": block.values for index, (_, block) in enumerate(blocks)}
        arrays["header"] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
        with replacing(self._file(number)) as draft:
            np.savez_compressed(draft, **arrays)

    def read(self, number: int) -> Record:
        try:
            with self._file(number).open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                header = migrations.series_chunk(json.loads(arrays["header"].tobytes()))
                if header["chunk"] != [fingerprint(self.digests), number]:
                    raise ValueError("it belongs to another run")
                branches = {name: tuple(about) for name, about in header["branches"].items()}
                record = Record(list(map(tuple, header["windows"])), {}, branches, header["handover"])
                record.splits, record.shifters = header["splits"], header["shifters"]
                record.assumed, record.curative = header["assumed"], header["curative"]
                for index, (name, positions, columns) in enumerate(header["blocks"]):
                    record.add(name, Block(np.array(positions), tuple(columns), arrays[f"block_{index}"]))
                return record
        except _DAMAGE as error:
            raise InputError(
                f"Cannot read {self._file(number)} ({error}). Repeat the run_series call to solve it again."
            ) from error

    def _file(self, number: int) -> Path:
        return self.path / _CHUNKS.replace("*", f"{number:06d}")


def _manifest(folder: Path) -> dict[str, Any]:
    return migrations.series_manifest(json.loads((folder / _MANIFEST).read_text(encoding="utf-8")))


def _stored_snapshots(snapshots: pd.Index) -> dict[str, Any]:
    if isinstance(snapshots, pd.DatetimeIndex):
        zone = None if snapshots.tz is None else str(snapshots.tz)
        return {"times": [time.isoformat() for time in snapshots], "unit": snapshots.unit, "zone": zone}
    return {
        "labels": [label if isinstance(label, int | float) else str(label) for label in snapshots.tolist()]
    }


def _snapshots(stored: dict[str, Any]) -> pd.Index:
    if "labels" in stored:
        return pd.Index(stored["labels"], name="snapshot")
    zone = stored["zone"]
    times = pd.to_datetime(stored["times"], format="ISO8601", utc=zone is not None).as_unit(stored["unit"])
    try:
        return (times if zone is None else times.tz_convert(zone)).rename("snapshot")
    except KeyError:  # a zone that has no name: the same instants, in UTC
        return times.rename("snapshot")
