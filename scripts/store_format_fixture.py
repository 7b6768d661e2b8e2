"""Write tests/fixtures/format_N, the small runs that every later release must still read.

Run it once for each new format version. A released version's fixtures are never written again.
"""

import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

import galaccel
from galaccel.cli.train import train
from galaccel.storage.run import FORMAT_VERSION
from galaccel.utils.files import write_json

FIXTURES = Path(__file__).resolve().parents[1] / "tests" / "fixtures"
SETTINGS = ["name=fixture", "data.n_stars=60000", "model.transforms=2", "model.hidden=8"]
# Only a disc that streams stores the equations of its correction.
RUNS = {"": ["data=sky"], "_perturbed": ["data.max_distance=1", "data.kick.fraction=0.15"]}
STARS = {
    "R": [7.6, 8.0, 8.4],
    "z": [-0.3, 0.1, 0.6],
    "v_R": [20.0, -35.0, 5.0],
    "v_phi": [200.0, 225.0, 190.0],
    "v_z": [-10.0, 4.0, 25.0],
}


def store_fixture(fixture: Path, keys: list[str]) -> None:
    with tempfile.TemporaryDirectory() as directory, chdir(directory):
        (run,) = train(["-m", "seed=range(3)", *keys, *SETTINGS, "hydra/launcher=basic"])
        shutil.copytree(run.path, fixture, ignore=shutil.ignore_patterns(".*", "logs", "resume"))
    ensemble = galaccel.load_ensemble(fixture)
    expected = {
        "stars": STARS,
        "log_prob": ensemble.log_prob(**STARS).tolist(),
        "summary": ensemble.summary(),
    }
    write_json(fixture / "expected.json", expected)


if __name__ == "__main__":
    for suffix, keys in RUNS.items():
        if (fixture := FIXTURES / f"format_{FORMAT_VERSION}{suffix}").exists():
            print(f"{fixture} exists. Delete it first, if its format was never released.")
        else:
            store_fixture(fixture, keys)
