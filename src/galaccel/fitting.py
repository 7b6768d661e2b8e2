"""Training from Python."""

import json
import os
import warnings
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from galaccel import pipeline
from galaccel.errors import UserError
from galaccel.settings import (
    Between,
    find_nearest_key,
    flatten_keys,
    merge_mappings,
    unflatten_keys,
    validate_value,
)
from galaccel.storage.cache import OUTPUT_DIRECTORY
from galaccel.storage.run import with_absolute_paths
from galaccel.training.settings import RunSettings
from galaccel.training.sweep import MAX_MEMBER_COUNT, JoblibLauncher
from galaccel.utils.files import compute_digest

if TYPE_CHECKING:
    from galaccel.ensemble import Ensemble

Keys = Mapping[str, Any] | None
MemberCount = Annotated[int, Between(1, MAX_MEMBER_COUNT)]


def fit(
    source: Any,
    members: int = 20,
    out: str | os.PathLike[str] | None = None,
    *,
    data: Keys = None,
    model: Keys = None,
    trainer: Keys = None,
) -> "Ensemble":  # noqa: UP037 (quoted, so that inspect.signature works)
    """Train an ensemble on a star catalogue, one member on each core at a time.

    The members are those of ``train.py -m 'seed=range(members)' data=catalogue``. Calling it again trains
    only what is missing, so it resumes after an interruption, and a larger `members` extends the run.

    Parameters
    ----------
    source : path, list of paths, or table
        Anything that `read_catalogue` takes.
    members : int
        How many members, with the seeds 0 to ``members - 1``. The intervals need about 20.
    out : path, optional
        The run directory, which ``evaluate.py`` and `load_ensemble` read. By default it is
        ``outputs/fit_XXXXXXXX``, named after the stars and the settings.
    data, model, trainer : dict, optional
        Keys of those config groups, as plain numbers in kpc, km/s, mas and degrees. For example,
        ``data={"max_distance": 1.5, "frame": {"R0": 8.2}}`` or ``model={"kind": "two_flows"}``.

    Returns
    -------
    Ensemble
        As from `load_ensemble`, which issues its `warnings` as Python warnings.

    Raises
    ------
    UserError
        For bad input, if `out` holds a run of other stars or settings, or if a member fails.

    Examples
    --------
    A toy disc, and far too short a training:

    >>> import numpy as np, galaccel
    >>> rng, n = np.random.default_rng(0), 6000
    >>> stars = {"R": rng.uniform(7, 9, n), "z": rng.logistic(0, 0.2, n), "v_z": rng.normal(0, 20, n)}
    >>> stars |= {"v_R": rng.normal(0, 35, n), "v_phi": rng.normal(215, 25, n)}
    >>> ensemble = galaccel.fit(stars, members=2, model={"steps": 20})  # doctest: +ELLIPSIS
    Preparing the stars...
    >>> len(ensemble.members)
    2
    """
    seeds = range(validate_value("members", _to_json("members", members), MemberCount))
    paths = _get_source_paths(source)
    table = None if paths else source
    config = _compose_fit_config(paths, {"data": data, "model": model, "trainer": trainer})
    settings = RunSettings.from_plain(config)
    path = None if out is None else validate_value("out", out, Path).expanduser()
    if path is not None:
        pipeline.check_run_directory(settings, path)
    with pipeline.prepare_stars(settings, table) as stars:
        identity = [stars.description.fingerprint, config["data"] | {"path": None}, config["model"]]
        path = path or OUTPUT_DIRECTORY / f"fit_{compute_digest(identity)[:8]}"
        settings = RunSettings.from_plain(config | {"name": path.resolve().name})
        pipeline.train(settings, path, seeds, JoblibLauncher(), stars)

    from galaccel.ensemble import load_ensemble

    model_class = None if settings.model.is_built_in else settings.model.import_model_class()
    with warnings.catch_warnings(record=True) as caught:
        ensemble = load_ensemble(path, model_class=model_class)
    for warning in caught:  # attributed to the caller's line
        warnings.warn(warning.message, stacklevel=2)
    return ensemble


def _get_source_paths(source: Any) -> str | list[str] | None:
    """Return the value of `data.path`, or None for a table in memory."""
    if source is None:
        raise UserError("source is a catalogue's path or a table, not None.")
    if isinstance(source, str | os.PathLike):
        return os.fspath(source)
    if isinstance(source, list | tuple) and all(isinstance(item, str | os.PathLike) for item in source):
        return [os.fspath(item) for item in source]
    return None


def _compose_fit_config(paths: str | list[str] | None, groups: dict[str, Keys]) -> dict[str, Any]:
    """Compose the config of `train.py data=catalogue`, and merge the keys of `groups` into it."""
    from galaccel.config import compose_config, resolve_config

    overrides = {
        group: unflatten_keys(validate_value(group, _to_json(group, keys or {}), dict[str, Any]))
        for group, keys in groups.items()
    }
    if overrides["data"].keys() & {"path", "kind"}:
        raise UserError("The stars are fit's first argument: leave path and kind out of data.")
    model_option = overrides["model"].get("kind", "factorised")
    defaults = resolve_config(compose_config("train", ["data=catalogue", f"model={str(model_option)!r}"]))
    known_keys = flatten_keys({"data": defaults["data"]})
    for key in flatten_keys({"data": overrides["data"]}):
        if not any(f"{key}.".startswith(f"{k}.") or k.startswith(f"{key}.") for k in known_keys):
            nearest = find_nearest_key(key, known_keys)
            raise UserError(f"There is no key {key}." + (f" Did you mean {nearest}?" if nearest else ""))
    config = merge_mappings(defaults, overrides)
    return config | {"data": with_absolute_paths(config["data"] | {"path": paths})}


def _to_json(name: str, value: Any) -> Any:
    """Convert numpy's numbers, tuples, paths and a Frame in `value` to JSON types, as they are stored."""

    def convert_item(item: Any) -> Any:
        if isinstance(item, os.PathLike):
            return os.fspath(item)
        if isinstance(item, Mapping):
            return dict(item)
        return item.tolist() if hasattr(item, "tolist") else asdict(item)

    try:
        return json.loads(json.dumps(value, default=convert_item))
    except TypeError, NotImplementedError:  # the second is a Quantity's
        raise UserError(
            f"{name} takes plain numbers, in kpc, km/s, mas and degrees, not {value!r}."
        ) from None
