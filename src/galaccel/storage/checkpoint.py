"""A member on disk: a Lightning checkpoint of tensors and JSON values, which is read without Lightning."""

import hashlib
import io
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from galaccel.errors import UserError
from galaccel.models.base import PhaseSpaceModel, check_built_in, restore_model
from galaccel.storage.migrations import upgrade_config
from galaccel.storage.run import FORMAT_VERSION, Run, check_format, list_config_differences
from galaccel.utils.files import write_atomically

METADATA_KEY = "galaccel"  # beside Lightning's own keys


@dataclass(frozen=True)
class Member:
    """`models` holds a learned distribution for each tracer, in the run's order."""

    seed: int
    models: tuple[PhaseSpaceModel, ...]
    history: dict[str, list[float]]
    config: dict[str, Any]
    held_out_log_likelihood: float | None = None  # mean ln f of the validation stars; None before format 4
    held_out_star_count: int = 0


@dataclass(frozen=True)
class LoadedMembers:
    """The valid members in order of seed, and a sentence on each one that is missing, damaged or foreign."""

    members: list[Member]
    problems: list[str]


class CheckpointError(Exception):
    """The message completes a sentence that begins with the member's name."""


def get_model_key(tracer_index: int) -> str:
    """Return a tracer's key in the metadata, which is also the prefix of its weights."""
    return f"model_{tracer_index}" if tracer_index else "model"


def describe_models(models: Sequence[PhaseSpaceModel]) -> dict[str, Any]:
    """Return the metadata from which `restore_models` rebuilds `models`."""
    return {"tracers": len(models)} | {get_model_key(i): model.describe() for i, model in enumerate(models)}


def restore_models(
    checkpoint: Mapping[str, Any], model_class: type[PhaseSpaceModel] | None = None
) -> tuple[PhaseSpaceModel, ...]:
    """Rebuild each tracer's model. `model_class` is needed for a model that is not built in."""
    metadata = checkpoint[METADATA_KEY]
    models = []
    for key in map(get_model_key, range(metadata.get("tracers", 1))):  # format 1 has one tracer
        weights = {
            name.removeprefix(f"{key}."): tensor
            for name, tensor in checkpoint["state_dict"].items()
            if name.startswith(f"{key}.")
        }
        models.append(restore_model(metadata[key], weights, model_class))
    return tuple(models)


def write_checkpoint(path: Path, checkpoint: dict[str, Any], metadata: dict[str, Any], run: Run) -> None:
    """Store `checkpoint` with `metadata`, a checksum of both, and a copy of the shared files of `run`."""
    # Through JSON, since weights_only=True would reject a numpy scalar.
    metadata = json.loads(json.dumps({"format": FORMAT_VERSION, **metadata}, default=lambda x: x.tolist()))
    checksum = _compute_checksum(metadata, checkpoint["state_dict"])
    content = io.BytesIO()  # torch would report a full disk as an obscure RuntimeError
    torch.save({**checkpoint, METADATA_KEY: metadata, "checksum": checksum}, content)
    run.append_shared_files(content)
    with write_atomically(path) as temporary_file:
        temporary_file.write_bytes(content.getbuffer())


def read_checkpoint(path: Path, run: Run, seed: int) -> dict[str, Any]:
    """Load `path`, and raise CheckpointError unless it is intact, finite, and that of `seed` in `run`."""
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        metadata = checkpoint[METADATA_KEY]
        weights = checkpoint["state_dict"]
        check_format(metadata["format"], path)
        is_intact = checkpoint["checksum"] == _compute_checksum(metadata, weights)
        changes = list_config_differences(run.config, upgrade_config(metadata["config"], metadata["format"]))
        has_same_stars = metadata["fingerprint"] == run.fingerprint
        stored_seed = metadata["seed"]
    except UserError:
        raise
    except Exception as error:  # damage can surface as almost any error
        raise CheckpointError("is damaged: it cannot be read as a checkpoint of plain values") from error
    if not is_intact:
        raise CheckpointError("is damaged: its checksum is wrong")
    if any(tensor.isnan().any() for tensor in weights.values()):
        raise CheckpointError("is damaged: it has weights that are NaN")
    if changes or not has_same_stars:
        raise CheckpointError(f"belongs to another run ({'; '.join(changes[:3]) or 'other stars'})")
    if stored_seed != seed:
        raise CheckpointError(f"is a copy of member {stored_seed}")
    return checkpoint


def load_members(run: Run | str | Path) -> LoadedMembers:
    """Load every valid member of `run` on the CPU. Nothing that is stored in the run is executed."""
    run = run if isinstance(run, Run) else Run(run)
    stored_seeds = run.list_stored_seeds()
    members = []
    problems = []
    for seed in sorted({*run.expected_seeds, *stored_seeds}):
        if seed not in stored_seeds:
            problems.append(f"Member {seed} is missing: run the training command again to finish it.")
            continue
        try:
            members.append(_load_member(run, seed))
        except CheckpointError as error:
            problems.append(f"Member {seed} {error}. Delete seed_{seed}.ckpt and train again.")
    if not members:
        raise UserError(" ".join([f"{run.path} has no usable member.", *problems[:3]]))
    return LoadedMembers(members, problems)


def _load_member(run: Run, seed: int) -> Member:
    checkpoint = read_checkpoint(run.get_member_file(seed), run, seed)
    metadata = checkpoint[METADATA_KEY]
    if run.model_class is None:
        check_built_in(run.config["model"].get("_target_"))
    try:
        models = restore_models(checkpoint, run.model_class)
        held_out = metadata.get("held_out_log_likelihood"), metadata.get("held_out_star_count", 0)
        return Member(seed, models, metadata["history"], metadata["config"], *held_out)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise CheckpointError(f"does not describe a model that can be rebuilt ({error!r:.100})") from error


def _compute_checksum(metadata: dict[str, Any], weights: dict[str, torch.Tensor]) -> str:
    checksum = hashlib.sha256(json.dumps(metadata, sort_keys=True).encode())
    for key in sorted(weights):
        checksum.update(key.encode())
        checksum.update(weights[key].detach().cpu().numpy().tobytes())
    return checksum.hexdigest()
