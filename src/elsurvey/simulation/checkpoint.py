"""Finished replicates on disk. See "Checkpoints" in docs/scale.md for the format."""

import contextlib
import hashlib
import io
import json
import math
import os
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from elsurvey.engine.arrays import Mask, Numbers
from elsurvey.errors import ElsurveyError, warn
from elsurvey.simulation import files, sameness
from elsurvey.simulation.records import Records

FORMAT = "elsurvey-checkpoint"
VERSION = 3
# Raise this when a correction changes the numbers of some study. Folders from before 0.4.0 count as edition 0.
RULES_EDITION = 1

# All that tells one study from another, as entries that JSON can hold. `signature.signature` makes it.
Signature: TypeAlias = dict[str, Any]

_MANIFEST_NAME = "study.json"
_CHUNK_NAME = re.compile(r"chunk-(\d+)-(\d+)\.npz")
_DECIMAL = re.compile(r"\d+\.\d+(e-\d+)?")
_ARRAYS_BEFORE_FORMAT_3 = ("estimate", "lower", "upper", "status", "joint")
# What a refusal calls an entry of the signature, where the entry's key would not be clear.
_ENTRY_WORDING = {
    "code": "function",
    "functions": "function",
    "structure": "function",
    "by": "by=",
    "null": "list of null values",
    "categories": "order of categories",
    "parameters": "list of parameters",
    "stages": "number of stages",
}
# Other values or another estimand explain a difference in these entries, so they are named only if no other differs.
_DEPENDENT_ENTRIES = ("categories", "parameters", "stages")


def _as_read_back(signature: Signature) -> Signature:
    """Return the signature as it will be read from disk. JSON has no infinity or NaN, so those become text."""
    return json.loads(json.dumps(signature), parse_constant=str)


def _entries_agree(stored: object, wanted: object) -> bool:
    """Say whether two values from JSON are equal, allowing for rounding error in their floats."""
    if isinstance(stored, dict) and isinstance(wanted, dict):
        return stored.keys() == wanted.keys() and all(_entries_agree(stored[key], wanted[key]) for key in stored)
    if isinstance(stored, list) and isinstance(wanted, list):
        return len(stored) == len(wanted) and all(map(_entries_agree, stored, wanted))
    if isinstance(stored, float) and isinstance(wanted, float):
        return math.isclose(stored, wanted, rel_tol=1e-11)
    return bool(stored == wanted)


def _in_single_precision(names: list[str]) -> list[str]:
    """Round the decimals in parameters' names, since earlier releases wrote a float32's 0.3 as 0.30000001192..."""
    return [_DECIMAL.sub(lambda decimal: str(np.float32(decimal[0])), name) for name in names]


def _entry_differs(key: str, stored: Signature, wanted: Signature) -> bool:
    """Say whether this entry shows that two signatures are of different studies. `sameness.doubts` has the rest."""
    if key == "terms across rows":  # the formulas are in other entries
        return False
    if key == "parameters":
        return _in_single_precision(stored.get(key) or []) != _in_single_precision(wanted[key])
    if key == "structure":
        return key in stored and sameness.structures_differ(stored[key], wanted[key])
    if key == "code" and "structure" in stored:  # which describes the same functions better
        return False
    if key == "code" and wanted[key] and stored.get(key):
        # A digest of code means something only to the version of Python or JAX that made it.
        return any(wanted[key].get(version, digest) != digest for version, digest in stored[key].items())
    return not _entries_agree(stored.get(key), wanted[key])


def _upgraded(arrays: dict[str, Numbers]) -> Records:
    """Return the records in a chunk of format 1 or 2.

    Such a chunk has no standard errors, p-values or truths, and its `joint` has no axis over targets.
    """
    replicates, methods, parameters = arrays["estimate"].shape
    blank = Records.empty(replicates, methods, parameters)
    return blank._replace(**arrays)._replace(joint=arrays["joint"][..., None])


class Manifest(NamedTuple):
    """The content of a folder's study.json."""

    version: int  # of the format
    key: str  # a digest of the signature, which each chunk repeats
    signature: Signature
    rules_edition: int  # of the release that began the folder


class _ChunkFile(NamedTuple):
    """A file that holds the replicates from `start` to `stop` − 1."""

    start: int
    stop: int
    path: Path


class Checkpoint:
    """A folder that holds the finished replicates of one study. Call `claim` before `restore` or `save`."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder).expanduser()
        with self._refusing_disk_errors("read"):
            if self.folder.exists() and not self.folder.is_dir():
                raise ElsurveyError(f"The checkpoint {self.folder} is a file. Give a folder.")
            self.manifest = self._read_manifest()  # None unless an earlier run began the folder
        self._key = ""
        self._doubts: list[str] = []

    @property
    def version(self) -> int:
        """The version of the folder's format. A folder keeps the format that it began with."""
        return VERSION if self.manifest is None else self.manifest.version

    @property
    def has_older_rules(self) -> bool:
        """Whether the folder was begun before a correction of some study's numbers, which may not be its own."""
        return self.manifest is not None and self.manifest.rules_edition < RULES_EDITION

    @property
    def _array_names(self) -> tuple[str, ...]:
        """The fields of `Records` that this folder's chunks hold."""
        return Records._fields if self.version >= 3 else _ARRAYS_BEFORE_FORMAT_3

    @contextlib.contextmanager
    def _refusing_disk_errors(self, verb: str) -> Iterator[None]:
        """Turn an OSError into a refusal that says the checkpoint cannot be "read" or "written"."""
        try:
            yield
        except OSError as error:
            raise ElsurveyError(
                f"The checkpoint {self.folder} cannot be {verb}: {error.strerror or error}. Finished chunks are kept. "
                "Mend that and run again, or use another folder."
            ) from error

    def _chunks(self) -> list[_ChunkFile]:
        """List the folder's chunks in the order of their replicates."""
        if not self.folder.exists():
            return []
        chunks = []
        for path in self.folder.iterdir():
            if match := _CHUNK_NAME.fullmatch(path.name):
                chunks.append(_ChunkFile(start=int(match[1]), stop=int(match[2]), path=path))
        return sorted(chunks)

    @property
    def replicates_spanned(self) -> int:
        """One more than the number of the last replicate on disk."""
        with self._refusing_disk_errors("read"):
            return max((chunk.stop for chunk in self._chunks()), default=0)

    def _read_manifest(self) -> Manifest | None:
        """Return the folder's manifest, or None if no study has begun it. A damaged or newer one is refused."""
        path = self.folder / _MANIFEST_NAME
        if not self._chunks() and not path.exists():
            return None
        try:
            content = json.loads(path.read_bytes())
            if content["format"] != FORMAT:
                raise ValueError(content["format"])
            if content["version"] in (1, 2, VERSION):
                edition = int(content.get("rules", 0))
                return Manifest(content["version"], str(content["key"]), dict(content["study"]), edition)
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            raise ElsurveyError(
                f"{path} is missing or damaged, so the study that this folder holds is unknown. Nothing was changed. "
                "Restore the file, or use another folder."
            ) from None
        raise ElsurveyError(
            f"{path} has format version {content['version']!r}, and this release reads up to {VERSION}. "
            "Upgrade elsurvey."
        )

    def claim(self, signature: Signature) -> None:
        """Begin the folder for the study with this signature, or refuse if it belongs to another study."""
        signature = _as_read_back(signature)
        if self.manifest is None:
            self._key = hashlib.sha256(json.dumps(signature, sort_keys=True).encode()).hexdigest()
            content = {
                "format": FORMAT,
                "version": VERSION,
                "rules": RULES_EDITION,
                "key": self._key,
                "study": signature,
            }
            with self._refusing_disk_errors("written"):
                if files.write(self.folder / _MANIFEST_NAME, json.dumps(content, indent=1).encode(), exclusive=True):
                    return
                self.manifest = self._read_manifest()  # another run was first

        manifest = self.manifest or Manifest(version=VERSION, key="", signature={}, rules_edition=RULES_EDITION)
        self._refuse_another_study(manifest.signature, signature)
        self._key = manifest.key
        self._doubts = sameness.doubts(manifest.signature, signature)

    def warn_of_doubts(self) -> None:
        """Warn of whatever may differ between the study that has claimed the folder and the one that began it."""
        for doubt in self._doubts:
            warn(f"The checkpoint {self.folder} {doubt} To be sure, use another folder.")

    def _refuse_another_study(self, stored: Signature, wanted: Signature) -> None:
        """Refuse if the signatures differ, and say in what."""
        differing = [key for key in wanted if _entry_differs(key, stored, wanted)]
        if not differing:
            return
        causes = [key for key in differing if key not in _DEPENDENT_ENTRIES] or differing
        wordings = dict.fromkeys(_ENTRY_WORDING.get(key, key) for key in causes)
        advice = ""
        if causes == ["statistic"]:
            advice = f" It holds the {stored.get('statistic')} statistic, which small_sample= chooses."
        raise ElsurveyError(
            f"The checkpoint {self.folder} is from a study with another {' and '.join(wordings)}. "
            f"Nothing was changed. Use another folder.{advice}"
        )

    def restore(self, records: Records) -> Mask:
        """Fill `records` with the replicates that are on disk, and return a mask of those replicates."""
        done = np.zeros(records.replicates, bool)
        with self._refusing_disk_errors("read"):
            for chunk in self._chunks():
                if chunk.start >= len(done):
                    break
                with contextlib.suppress(FileNotFoundError):  # another run of this study has set it aside
                    chunk_records = self._read_chunk(chunk, like=records)
                    if chunk_records is None:
                        self._set_aside(chunk.path)
                    else:
                        records.put(chunk.start, chunk_records)
                        done[chunk.start : chunk.stop] = True
        return done

    def _set_aside(self, path: Path) -> None:
        """Warn of a damaged chunk, and rename it so that it is not read again."""
        warn(f"The checkpoint file {path.name} is damaged. Its replicates are computed again.")
        with self._refusing_disk_errors("written"), contextlib.suppress(FileNotFoundError):
            path.replace(path.with_suffix(".damaged"))

    def _read_chunk(self, chunk: _ChunkFile, like: Records) -> Records | None:
        """Return a chunk's records, or None if the file is damaged, misplaced or from another study.

        Its arrays must have the types of those in `like`, and their shapes apart from the number of replicates.
        """
        content = chunk.path.read_bytes()
        try:
            # NumPy stops reading at an array's end, so the archive's checksums are tested first.
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                if archive.testzip() is not None:
                    return None
            with np.load(io.BytesIO(content), allow_pickle=False) as stored:
                arrays = {name: stored[name] for name in self._array_names}
                records = Records(**arrays) if self.version >= 3 else _upgraded(arrays)
                belongs_here = str(stored["key"]) == self._key and stored["start"] == chunk.start
        except Exception:  # damage to a zip file surfaces as nearly any error
            return None

        replicates = chunk.stop - chunk.start
        for array, expected in zip(records, like):
            if array.shape != (replicates, *expected.shape[1:]) or array.dtype.kind != expected.dtype.kind:
                return None
        return records if belongs_here else None

    def save(self, replicates: range, records: Records) -> None:
        """Write the records of these replicates as one chunk, in the folder's format."""
        if self.version < 3:
            records = records._replace(joint=records.joint[..., 0])  # those formats have no axis over targets
        arrays = {name: array for name, array in records._asdict().items() if name in self._array_names}
        buffer = io.BytesIO()
        np.savez(buffer, key=self._key, start=replicates.start, **arrays)

        path = self.folder / f"chunk-{replicates.start:010d}-{replicates.stop:010d}.npz"
        with self._refusing_disk_errors("written"):
            files.write(path, buffer.getvalue())
