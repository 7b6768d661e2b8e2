"""A run on disk: what its members share, and where each of their files is. It does not import torch."""

import json
import os
import re
import shutil
import tempfile
import uuid
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

from filelock import FileLock

from galaccel.coordinates.phase_space import Frame, VelocityMask
from galaccel.coordinates.volume import Volume
from galaccel.errors import AnalysisWarning, UserError
from galaccel.io.settings import SelectionMode, StarTotals
from galaccel.settings import flatten_keys
from galaccel.storage import codec
from galaccel.storage.migrations import migrate_object, upgrade_config
from galaccel.storage.provenance import EMPTY_PROVENANCE, is_provenance, update_provenance
from galaccel.utils.files import build_once, write_json

FORMAT_VERSION = 4  # 2: several tracers. 3: weighted tracers. 4: strict keys, and self-contained checkpoints
MIN_EXTENSIBLE_FORMAT = 3  # earlier formats prepared their stars differently
MANIFEST_FILE = "run.json"
STATISTICS_DIRECTORY = "findings"
ARCHIVE_PREFIX = "archive/run/"  # of the shared files in a checkpoint. torch requires the first component
_MANIFEST_TYPES = {"id": str, "config": dict, "sample": dict, "fingerprint": str, "seeds": list}


@dataclass(frozen=True)
class SampleDescription:
    """What a run records of its stars. `volume` is that of the farthest-reaching tracer."""

    frame: Frame
    volume: Volume
    selection: SelectionMode
    counts: StarTotals  # of all the tracers
    has_errors: bool
    has_azimuth: bool
    velocity_masks: tuple[VelocityMask, ...]
    warnings: tuple[AnalysisWarning, ...]
    notes: list[str]
    fingerprint: str


class Run:
    """The run in `path`: a run directory, its run.json, or any directory of its checkpoints.

    `model_class` is the class of its members, if that is not a built-in model.
    """

    def __init__(self, path: str | Path, model_class: type | None = None) -> None:
        self.path = Path(path).expanduser().absolute()
        if self.path.name in ("members", MANIFEST_FILE) and (self.path.parent / MANIFEST_FILE).is_file():
            self.path = self.path.parent
        self.model_class = model_class
        self.name = self.path.name
        self.log_directory = self.path / "logs"
        self.member_directory = self.path / "members"
        shared_directory = self.path
        if not (self.path / MANIFEST_FILE).is_file():
            self.member_directory = self.path
            self._temporary_directory = tempfile.TemporaryDirectory()
            shared_directory = self._extract_shared_files(Path(self._temporary_directory.name))
        self.statistics_directory = shared_directory / STATISTICS_DIRECTORY
        self.manifest, self.description = _read_manifest(shared_directory / MANIFEST_FILE)
        self.id: str = self.manifest["id"]
        self.format: int = self.manifest["format"]  # of the shared files: each member records its own
        self.config = upgrade_config(self.manifest["config"], self.format)
        self.migrate = partial(migrate_object, self.format)
        self.fingerprint: str = self.manifest["fingerprint"]
        self.expected_seeds: list[int] = self.manifest["seeds"]
        self.provenance: Mapping[str, Any] = self.manifest.get("provenance", EMPTY_PROVENANCE)

    @property
    def is_mock(self) -> bool:
        return self.config["data"]["kind"] == "mock"

    @property
    def axisymmetric(self) -> bool:
        return self.config["model"].get("axisymmetric", True)

    @property
    def bootstrap(self) -> bool:
        return self.config["data"]["bootstrap"]

    @property
    def resample_errors(self) -> bool:
        return self.config["data"]["resample_errors"]

    @property
    def catalogue_noise(self) -> int:
        """The catalogue's error variance, in units of the quoted one: 0 if the errors are only quoted."""
        return int(self.config["data"].get("errors", {}).get("applied", True))

    @property
    def member_noise(self) -> int:
        """The same for the stars that a member trains on, to which resampling adds that variance again."""
        return self.catalogue_noise + int(self.resample_errors)

    def get_member_file(self, seed: int) -> Path:
        """Return the path of a finished member's checkpoint."""
        return self.member_directory / f"seed_{seed}.ckpt"

    def get_resume_directory(self, seed: int) -> Path:
        """Return the directory of an unfinished member's last checkpoint and progress."""
        return self.path / "resume" / f"seed_{seed}"

    def get_member_lock(self, seed: int) -> FileLock:
        """Return the lock that a process holds while it trains the member `seed`."""
        return _get_lock(self.path, f"seed_{seed}")

    def list_stored_seeds(self) -> list[int]:
        """List the seeds that have a checkpoint file, whether or not it is intact."""
        names = (file.name for file in self.member_directory.glob("*.ckpt"))
        matches = (re.fullmatch(r"seed_(0|[1-9][0-9]*)\.ckpt", name) for name in names)
        return sorted(int(match[1]) for match in matches if match)

    def has_stars(self, description: SampleDescription) -> bool:
        """Compare with prepared stars. A mock's last bits depend on the processor, so its count decides."""
        is_same_mock = self.is_mock and description.counts["stars"] == self.description.counts["stars"]
        return is_same_mock or description.fingerprint == self.fingerprint

    def is_finished(self, seed: int) -> bool:
        """Return True if the member's checkpoint, a zip file, exists and passes its CRC checks."""
        try:
            with zipfile.ZipFile(self.get_member_file(seed)) as archive:
                # A truncated checkpoint can read as one of the .npz files that it holds.
                return archive.namelist()[0].endswith("/data.pkl") and archive.testzip() is None
        except Exception:  # damage can surface as almost any error
            return False

    def append_shared_files(self, checkpoint: IO[bytes]) -> None:
        """Add run.json and findings/ to the zip file `checkpoint`, so that a copy of it can be evaluated."""
        with zipfile.ZipFile(checkpoint, "a") as archive:
            archive.writestr(ARCHIVE_PREFIX + MANIFEST_FILE, json.dumps(self.manifest | {"seeds": []}))
            for file in sorted(self.statistics_directory.rglob("*.*")):
                name = file.relative_to(self.statistics_directory.parent).as_posix()
                archive.writestr(ARCHIVE_PREFIX + name, file.read_bytes())

    def _extract_shared_files(self, directory: Path) -> Path:
        """Unpack what `append_shared_files` added to a checkpoint, and return the directory of run.json."""
        for seed in filter(self.is_finished, self.list_stored_seeds()):
            with zipfile.ZipFile(self.get_member_file(seed)) as archive:
                if names := [name for name in archive.namelist() if name.startswith(ARCHIVE_PREFIX)]:
                    archive.extractall(directory, names)
                    return directory / ARCHIVE_PREFIX
        if any(self.path.glob("*.ckpt")):
            raise UserError(
                f"{self.path} has no intact seed_N.ckpt from galaccel 0.3 or later. Restore the names, "
                f"or copy the whole run, with {MANIFEST_FILE} and {STATISTICS_DIRECTORY}/ beside members/."
            )
        problem = f"is not a run: it has no {MANIFEST_FILE}" if self.path.exists() else "does not exist"
        parent = self.path if self.path.exists() else self.path.parent
        names = sorted(file.parent.name for file in parent.glob(f"*/{MANIFEST_FILE}"))
        hint = f"Runs in {parent}: {', '.join(names[:10])}." if names else "Training writes outputs/NAME."
        raise UserError(f"{self.path} {problem}. {hint}")


def open_run(
    path: Path,
    config: dict[str, Any],
    description: SampleDescription,
    statistics_directory: Path,
    seeds: Iterable[int],
    untrained_seeds: Sequence[int] = (),
    input_files: Sequence[Path] = (),
) -> Run:
    """Create the run in `path`, or add `seeds` to it if it has the same stars and model.

    `statistics_directory` is copied into the run. `untrained_seeds` and `input_files` go into its provenance.
    """
    with _get_lock(path, "run"):
        manifest: dict[str, Any] = {
            "id": uuid.uuid4().hex,
            "seeds": [],
            "fingerprint": description.fingerprint,
        }
        if (path / MANIFEST_FILE).exists():
            run = Run(path)
            check_compatibility(run, config, None if run.has_stars(description) else description.fingerprint)
            manifest = run.manifest
        else:
            shutil.rmtree(path / STATISTICS_DIRECTORY, ignore_errors=True)  # of an interrupted start
        # The newest config is stored, since it has the current path of a moved catalogue.
        updated: dict[str, Any] = manifest | {"config": config, "seeds": sorted({*manifest["seeds"], *seeds})}
        if untrained_seeds:
            provenance = updated.get("provenance", EMPTY_PROVENANCE)
            updated["provenance"] = update_provenance(provenance, input_files, untrained_seeds)
        if not (path / STATISTICS_DIRECTORY).exists():
            updated |= {"format": FORMAT_VERSION, "sample": codec.encode(description)}
        copy_statistics = partial(shutil.copytree, statistics_directory, dirs_exist_ok=True)
        build_once(path / STATISTICS_DIRECTORY, copy_statistics)
        if updated != manifest:
            write_json(path / MANIFEST_FILE, updated)
    return Run(path)


def with_absolute_paths(data: Mapping[str, Any]) -> dict[str, Any]:
    """Make the file names among the `data` keys absolute, so that the config works from any directory."""

    def make_absolute(name: str) -> str:
        return os.path.abspath(Path(name).expanduser())  # noqa: PTH100

    data = dict(data)
    for key in ("path", "exclude_ids"):
        if isinstance(data.get(key), str) and data[key]:
            data[key] = make_absolute(data[key])
    if isinstance(data.get("path"), list):
        data["path"] = [name and make_absolute(str(name)) for name in data["path"]]
    return data


def check_compatibility(run: Run, config: Mapping[str, Any], fingerprint: str | None = None) -> None:
    """Raise UserError if `run` has other settings than `config`, or other stars than `fingerprint`."""
    if run.format < MIN_EXTENSIBLE_FORMAT:
        raise UserError(
            f"{run.path} has format {run.format}, which can be evaluated but not extended. "
            "Choose another name= (in Python, out=)."
        )
    changes = list_config_differences(run.config, upgrade_config(config, FORMAT_VERSION))
    if not changes and fingerprint not in (None, run.fingerprint):
        old_source, new_source = (
            c["data"].get("path", "the mock") or "a table" for c in (run.config, config)
        )
        changes = [f"the stars: {old_source} (fingerprint {run.fingerprint}) -> {new_source} ({fingerprint})"]
    if changes:
        raise UserError(
            f"{run.path} holds a run with other data or another model:\n  "
            + "\n  ".join(changes)
            + "\nChoose another name= (in Python, out=), or delete that directory."
        )


def list_config_differences(
    before: Mapping[str, Any], after: Mapping[str, Any], files_may_move: bool = True
) -> list[str]:
    """Describe each `data` or `model` key that differs. With `files_may_move`, file names do not count."""
    old, new = (flatten_keys({key: c.get(key) for key in ("data", "model")}) for c in (before, after))
    file_keys = ["data.path"]
    if old.get("data.exclude_ids") and new.get("data.exclude_ids"):
        file_keys.append("data.exclude_ids")
    keys = [k for k in old | new if old.get(k) != new.get(k) and not (files_may_move and k in file_keys)]
    if "data.kind" in keys:
        keys = [key for key in keys if key == "data.kind" or not key.startswith("data.")]
    if "model.kind" in keys:
        keys = [key for key in keys if key != "model._target_"]
    return [f"{key}: {json.dumps(old.get(key))} -> {json.dumps(new.get(key))}" for key in keys]


def check_format(version: object, file: Path) -> None:
    """Raise UserError if `file` has a format `version` that is newer than this release's."""
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise UserError(
            f"{file} has format version {version}, and this galaccel reads up to {FORMAT_VERSION}. "
            "Upgrade galaccel."
        )


def _get_lock(path: Path, name: str) -> FileLock:
    (path / ".locks").mkdir(parents=True, exist_ok=True)
    return FileLock(path / ".locks" / name)


def _read_manifest(file: Path) -> tuple[dict[str, Any], SampleDescription]:
    try:
        manifest = json.loads(file.read_text(encoding="utf-8"))
        check_format(manifest["format"], file)
        if not (
            all(isinstance(manifest[key], expected_type) for key, expected_type in _MANIFEST_TYPES.items())
            and all(isinstance(seed, int) for seed in manifest["seeds"])
            and is_provenance(manifest.get("provenance", EMPTY_PROVENANCE))
        ):
            raise TypeError("a value has the wrong type")
        migrate = partial(migrate_object, manifest["format"])
        return manifest, codec.decode(SampleDescription, manifest["sample"], migrate)
    except UserError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise UserError(
            f"{file} is damaged ({error}). Restore it from a copy, or train again under another name."
        ) from error
