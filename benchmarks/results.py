"""Cache finished measurements in small files, so that an interrupted benchmark resumes."""

import ast
import hashlib
import inspect
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import galaccel
from galaccel.settings import get_conf_directory
from galaccel.utils.files import compute_digest, write_atomically


class SourceChangedError(Exception):
    """The package was edited during the run, so the tables would mix two versions."""


class ResultCache:
    """Reuses a result while its function, its arguments and `describe_environment()` are unchanged."""

    def __init__(self, directory: Path, describe_environment: Callable[[], Any]) -> None:
        self.directory = directory
        self._describe_environment = describe_environment
        self._initial_environment = describe_environment()

    def get_or_compute(self, measure: Callable[..., Any], *arguments: Any) -> Any:
        """Return `measure(*arguments)`, whose arguments and result must be JSON-serialisable."""
        key = compute_digest([self._initial_environment, collect_definitions(measure), arguments])
        file = self.directory / f"{measure.__name__}-{key}.json"
        if not file.exists():
            print(f"  {measure.__name__}{arguments}", end=" ", flush=True)
            start = time.monotonic()
            result = measure(*arguments)
            print(f"{time.monotonic() - start:.0f} s", flush=True)
            if self._describe_environment() != self._initial_environment:
                raise SourceChangedError(
                    "galaccel changed while it was being measured. Run the benchmarks again."
                )
            with write_atomically(file) as temporary_path:
                record = {"arguments": arguments, "result": result}
                temporary_path.write_text(
                    json.dumps(record, default=lambda number: number.item()), encoding="utf-8"
                )
        return json.loads(file.read_text(encoding="utf-8"))["result"]


def compute_package_checksum() -> str:
    """Compute the checksum of the package and its configs."""
    return compute_checksum(Path(galaccel.__file__).parent, get_conf_directory())


def compute_checksum(*directories: Path) -> str:
    """Hash every file, since the default settings and the simulation suite also affect the results."""
    total = hashlib.sha256()
    for directory in directories:
        for file in sorted(directory.rglob("*")):
            if file.is_file() and "__pycache__" not in file.parts:
                total.update(file.relative_to(directory).as_posix().encode() + file.read_bytes())
    return total.hexdigest()[:16]


def collect_definitions(function: Callable[..., Any]) -> list[str]:
    """Collect the source of `function`, and of the functions and constants that it uses from its directory.

    A changed constant therefore invalidates a result, and a reworded table does not.
    """
    sources: dict[tuple[Path, str], str] = {}

    def collect(file: Path, name: str) -> None:
        if (file, name) in sources or not file.exists():
            return
        statements = [
            statement
            for statement in ast.parse(file.read_bytes()).body
            if name in _get_bound_names(statement)
        ]
        sources[file, name] = ""
        for statement in statements:
            if isinstance(statement, ast.ImportFrom):
                collect(file.with_name(f"{statement.module}.py"), name)
                continue
            sources[file, name] += ast.unparse(statement)
            for node in ast.walk(statement):
                if isinstance(node, ast.Name):
                    collect(file, node.id)

    collect(Path(inspect.getfile(function)), function.__name__)
    return sorted(filter(None, sources.values()))


def _get_bound_names(statement: ast.stmt) -> list[str]:
    match statement:
        case ast.FunctionDef() | ast.ClassDef():
            return [statement.name]
        case ast.ImportFrom():
            return [alias.name for alias in statement.names]
        case ast.Assign(targets=[target]) | ast.AnnAssign(target=target) | ast.AugAssign(target=target):
            return [node.id for node in ast.walk(target) if isinstance(node, ast.Name)]
    return []
