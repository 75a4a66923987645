"""Simulations generated ahead of training, in memory-mapped shards.

A bank's folder holds ``bank.json`` and, for each shard, ``{train,test}-NNNNN.npy``: a NumPy record
array with one field for each parameter (``p.NAME``) and each result (``r.NAME``). ``simulator.json``
is the fingerprint of the code that made them.
"""

import contextlib
import functools
import inspect
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import FileLock
from tqdm import tqdm

from .. import limits
from ..errors import InputError, SimulationError, require
from ..files import StrPath, cache_folder, read_bytes, replacing, write_whole
from ..problem.distributions import unvalidated
from ..problem.model import Bank, Model
from ..problem.variables import Named
from ..seeding import seeded
from .cache import RECORD, SimulatorIdentity, prior_digest
from .fingerprint import digest
from .outputs import outcomes, realize, require_finite, tensor_of

FORMAT, VERSION = "lightning-vsoed bank", 1
MAX_SHARD = 16_384


@torch.no_grad()
def presimulate(model: Model, count: int) -> tuple[Named, Named]:
    """``count`` fresh parameters and results that pass the bank's filter."""
    assert model.bank is not None
    parts, kept, tried = [], 0, 0
    while kept < count:
        require(kept or tried < 20 * count + 1000, f"keep() rejected all of {tried} simulations.")
        # Draw a fifth more than the acceptance rate so far calls for, so that a third round is rare.
        size = min(MAX_SHARD, math.ceil((count - kept) * (1.2 * tried / max(kept, 1) if tried else 1)))
        parameters = model.sample(size)
        with unvalidated():
            found = outcomes(model.bank.simulate(dict(parameters)), size, "simulate")
        results = {name: realize(outcome).cpu() for name, outcome in found.items()}
        require_finite(results, parameters, "simulate")
        chosen = model.bank.keep(results) if model.bank.keep else torch.ones(size, dtype=torch.bool)
        keep = tensor_of(chosen, "keep", "a boolean for each simulation")
        if keep.shape != (size,) or keep.dtype != torch.bool:
            raise SimulationError(f"keep() must return {size} booleans, not {keep.dtype} of {tuple(keep.shape)}.")
        parts.append(tuple({name: x[keep] for name, x in group.items()} for group in (parameters, results)))
        kept, tried = kept + int(keep.sum()), tried + size
    parameters, results = (
        {name: torch.cat([part[i][name] for part in parts])[:count] for name in parts[0][i]} for i in (0, 1)
    )
    return parameters, results


class BankStore:
    """A model's bank on disk: below ``root``, or else in the cache under a name of its own."""

    def __init__(self, model: Model, root: StrPath | None = None) -> None:
        assert model.bank is not None
        self.model, self.bank = model, model.bank
        self.sizes = {"train": self.bank.size, "test": self.bank.test_size}
        # With twenty shards or more, a killed run loses little work and the progress bar moves.
        self.shard = min(MAX_SHARD, max(64, self.bank.size // 20))
        self.settings = _settings(model, self.bank)
        self.root = root
        self._maps: dict[str, list[np.ndarray]] = {}

    @functools.cached_property
    def identity(self) -> SimulatorIdentity:
        functions = {"simulate": self.bank.simulate, "keep": self.bank.keep}
        return SimulatorIdentity(functions, self.settings | {"draws": prior_digest(self.model)})

    @functools.cached_property
    def folder(self) -> Path:
        if self.root is not None:
            return Path(self.root) / self.bank.name
        folder = self.identity.folder(self.bank.name)
        # Earlier releases named the folder by the functions' text alone, which two simulators can share.
        key = json.dumps([self.settings, _source(self.bank.simulate), _source(self.bank.keep)], sort_keys=True)
        older = cache_folder() / f"{self.bank.name}-{digest(key)[:12]}"
        if folder.exists() or not older.exists():
            return folder
        if not (older / RECORD).exists() and self._reproduces(older):
            self.identity.record(older)
        return folder if self.identity.difference(older) else older

    def generate(self, resume: bool = True) -> None:
        """Write the shards that are missing or damaged; without ``resume``, only a whole new bank."""
        if self._has_manifest():
            self._require_same_simulator()
            if not any(self._bad_shards()):
                return
        self.folder.mkdir(parents=True, exist_ok=True)
        with FileLock(self.folder / ".lock"):
            if not self._has_manifest():
                require(not any(self.folder.glob("*.npy")), f"{self.folder} holds arrays but no bank.json.")
                manifest = {"format": FORMAT, "version": VERSION, "shard": self.shard, "settings": self.settings}
                self.identity.record(self.folder)
                write_whole(self.folder / "bank.json", json.dumps(manifest, indent=2))
            elif not resume:
                self._require_whole()
            todo = [(split, index) for split, index, _ in self._bad_shards()]
            total = sum(self.sizes.values())
            done = total - sum(self._rows(*shard) for shard in todo)
            with tqdm(desc=f"Simulating {self.bank.name}", total=total, initial=done, unit_scale=True) as bar:
                for split, index in todo:
                    with self.identity.watching(self.folder):
                        rows = self._simulate(split, index)
                    with replacing(self._path(split, index)) as file:
                        np.save(file, rows)
                    bar.update(len(rows))

    def read(self, split: str, start: int, count: int) -> tuple[Named, Named]:
        """Parameters and results from row ``start`` on. Training wraps around; scoring may not."""
        if not self._maps:
            self.generate(resume=False)
            self._maps = {s: [self._open(s, i) for i in self._indices(s)] for s in self.sizes}
        require(
            split == "train" or start + count <= self.sizes[split],
            f'The bank "{self.bank.name}" has only {self.sizes[split]:,} test simulations. '
            "Score on fewer trajectories, or raise its test_size.",
        )
        parts = []
        while count:
            index, offset = divmod(start % self.sizes[split], self.shard)
            parts.append(self._maps[split][index][offset : offset + count])
            start, count = start + len(parts[-1]), count - len(parts[-1])
        groups: dict[str, Named] = {"p": {}, "r": {}}
        for name in parts[0].dtype.names or ():
            groups[name[0]][name[2:]] = torch.from_numpy(np.concatenate([part[name] for part in parts]))
        return groups["p"], groups["r"]

    def _has_manifest(self) -> bool:
        """Whether a manifest is there. One that is foreign, newer or for other settings is refused."""
        path = self.folder / "bank.json"
        if not path.exists():
            return False
        content = read_bytes(path, limits.METADATA_BYTES, "bank manifest")
        try:
            manifest = json.loads(content)
            ours, version = manifest["format"] == FORMAT, int(manifest["version"])
            newer = ours and version > VERSION
            stored, shard = ({}, 1) if newer else (dict(manifest["settings"]), int(manifest["shard"]))
        except (ValueError, KeyError, TypeError, RecursionError, OverflowError):
            ours = False
        require(ours and shard > 0, f"{path} is damaged or is not a bank's manifest. Delete or move {self.folder}.")
        require(not newer, f"{path} has format version {version}, from a newer release. Upgrade lightning-vsoed.")
        for key in sorted(stored.keys() | self.settings.keys()):
            require(
                stored.get(key) == self.settings.get(key),
                f"The bank in {self.folder} was made with other settings: {key} was {stored.get(key)} and is now "
                f"{self.settings.get(key)}. Choose another data.bank_dir, or delete that folder.",
            )
        self.shard = shard
        return True

    def _require_same_simulator(self) -> None:
        """A folder that the user chose may hold the bank of other code. One without a record is taken as it is."""
        if not (self.folder / RECORD).exists() or not (difference := self.identity.difference(self.folder)):
            return
        require(
            self._reproduces(self.folder),
            f"The bank in {self.folder} was made by another simulator: {difference}, and so do its results. Choose "
            f"another data.bank_dir, or delete that folder. If it is the same simulator, delete only its {RECORD}.",
        )
        with contextlib.suppress(OSError):  # a shared folder may be read-only
            self.identity.record(self.folder)

    def _reproduces(self, folder: Path) -> bool:
        """Whether the simulator gives the first shard in ``folder`` again, from the same seed."""
        try:
            stored = np.load(folder / "train-00000.npy")
        except (OSError, ValueError, EOFError):
            return False
        rows = self._simulate("train", 0)
        if (rows.dtype, rows.shape) != (stored.dtype, stored.shape):
            return False
        return all(np.allclose(rows[name], stored[name], rtol=1e-5, atol=0) for name in rows.dtype.names or ())

    def _require_whole(self) -> None:
        for split, index, why in self._bad_shards():
            raise InputError(
                f"The bank in {self.folder} is cut short: {self._path(split, index).name} is {why}. "
                "Run `vsoed simulate` with the same config to finish it."
            )

    def _bad_shards(self) -> Iterator[tuple[str, int, str]]:
        """The split and the index of each shard that cannot be read, and why."""
        for split in self.sizes:
            for index in self._indices(split):
                try:
                    self._open(split, index)
                except FileNotFoundError:
                    yield split, index, "missing"
                except (ValueError, EOFError):
                    yield split, index, "truncated or damaged"

    def _indices(self, split: str) -> range:
        return range(math.ceil(self.sizes[split] / self.shard))

    def _rows(self, split: str, index: int) -> int:
        return min(self.shard, self.sizes[split] - index * self.shard)

    def _path(self, split: str, index: int) -> Path:
        return self.folder / f"{split}-{index:05}.npy"

    def _open(self, split: str, index: int) -> np.ndarray:
        rows = np.lib.format.open_memmap(self._path(split, index), mode="r")
        names = rows.dtype.names or ("",)
        if rows.shape != (self._rows(split, index),) or not all(name[:2] in ("p.", "r.") for name in names):
            raise ValueError("not this bank's shard")
        return rows

    def _simulate(self, split: str, index: int) -> np.ndarray:
        """The rows of one shard, which has a random stream of its own."""
        with seeded(self.bank.seed, "bank", self.bank.name, split, index):
            parameters, results = presimulate(self.model, self._rows(split, index))
        fields = {f"p.{k}": x.numpy() for k, x in parameters.items()} | {
            f"r.{k}": x.numpy() for k, x in results.items()
        }
        rows = np.empty(len(next(iter(fields.values()))), [(k, x.dtype, x.shape[1:]) for k, x in fields.items()])
        for name, values in fields.items():
            rows[name] = values
        return rows


def _settings(model: Model, bank: Bank) -> dict[str, Any]:
    priors = model.prior.fingerprint() | model.nuisance.fingerprint()
    settings: dict[str, Any] = {
        "size": bank.size,
        "test_size": bank.test_size,
        "seed": bank.seed,
        "filtered": bool(bank.keep),
    }
    settings |= {f"the prior of {name}": text for name, text in priors.items()}
    settings |= {f"settings.{key}": value for key, value in bank.settings.items()}
    return json.loads(json.dumps(settings, default=str))


def _source(function: Any) -> str:
    """A function's own text, as earlier releases put it in a folder's name."""
    if isinstance(function, functools.partial):
        plain = [x for x in (*function.args, *function.keywords.values()) if isinstance(x, int | float | str)]
        return _source(function.func) + repr(plain)
    try:
        return inspect.getsource(function)
    except (OSError, TypeError):
        return getattr(function, "__qualname__", "")
