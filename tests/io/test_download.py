"""galaccel-query --download, against the TAP service of tap_server.py on loopback."""

import errno
import io
import json
import runpy
import shlex
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet

from galaccel import read_catalogue
from galaccel.cli import query
from galaccel.io import download, tap

tap_server = runpy.run_path(str(Path(__file__).with_name("tap_server.py")))
TapServer = tap_server["TapServer"]
LOGIN = ("ada", "s3cr3t-é")
ESA = "/tap-server/tap"


@pytest.fixture(scope="module")
def sources(disc, observe):
    stars = observe(disc(600))
    stars["radial_velocity"][::5] = np.nan
    return tap_server["as_gaia_source"](stars | {"source_id": 4161585441691080449 + 2 * np.arange(600)})


@pytest.fixture(autouse=True)
def disable_backoff(monkeypatch):
    monkeypatch.setattr(tap, "RETRY_COUNT", 5)
    monkeypatch.setattr(tap, "BACKOFF_SECONDS", 0)
    monkeypatch.setenv("no_proxy", "*")


@pytest.fixture
def server(sources, request):
    with TapServer(sources, path=getattr(request, "param", "/tap")) as running:
        yield running


@pytest.fixture
def directory(tmp_path):
    return tmp_path / "my stars; $(x)"


@pytest.fixture
def fetch(server, directory):
    def run(*flags, service=server.url):
        query.main(["--download", str(directory), "--service", service, *flags])

    return run


@pytest.fixture
def fetch_error(fetch, capsys):
    """Runs the command, and returns its one-line error."""

    def run(*flags, **options):
        with pytest.raises(SystemExit, match="1"):
            fetch(*flags, **options)
        printed = capsys.readouterr().err
        assert LOGIN[1] not in printed
        assert printed.splitlines()[-1].startswith("Error: ")
        return printed.splitlines()[-1]

    return run


@pytest.fixture
def assert_complete(sources, directory):
    """Checks that the directory holds each star of the default query once, and returns them."""

    def check():
        assert {file.suffix for file in directory.iterdir() if file.name != ".download"} == {".parquet"}
        stars = pa.concat_tables(map(parquet.read_table, list_parts(directory)), promote_options="permissive")
        expected_rows = sources["source_id"][sources["parallax"] > 0.586667]
        assert sorted(stars["source_id"].to_pylist()) == expected_rows.tolist()
        return stars.sort_by("source_id")

    return check


@pytest.fixture
def netrc(tmp_path, monkeypatch):
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    return lambda text: (tmp_path / "netrc").write_text(text, encoding="utf-8")


def list_parts(directory):
    """Return each part's modification time."""
    return {file: file.stat().st_mtime_ns for file in sorted(directory.glob("part-*"))}


def format_netrc_entry(machine="machine 127.0.0.1", password=LOGIN[1]):
    return f"{machine} login {LOGIN[0]} password {password}\n"


@pytest.mark.parametrize("layout", ["BINARY2", "TABLEDATA"])
def test_the_download_reads_as_the_stars_that_were_served(
    layout, server, fetch, directory, sources, assert_complete, capsys
):
    server.layout = layout
    fetch()
    stars, expected_rows = assert_complete(), sources["parallax"] > 0.586667
    assert f"Expect about {expected_rows.sum()} rows and " in capsys.readouterr().err
    assert stars.schema.field("source_id").type == pa.int64()
    assert stars.schema.field("pmra").metadata == {b"unit": b"mas.yr**-1"}
    assert json.loads(stars.schema.metadata[b"galaccel_download"])["rows"] == expected_rows.sum()
    assert not server.jobs
    served = {name: column[expected_rows] for name, column in sources.items()}
    read, expected = (
        read_catalogue(source, parallax_zero_point="lindegren") for source in (directory, served)
    )
    order = np.argsort(read.extras["source_id"])
    for name in ("R", "z", "v_phi", "v_z"):
        np.testing.assert_allclose(read[name][order], expected[name], atol=1e-4)


def test_row_count_is_estimated_from_a_small_range(fetch, assert_complete, directory, monkeypatch, capsys):
    for name, value in {"FIRST_PROBE_SOURCES": 15, "PROBE_ROWS": 40, "PART_ROWS": 150}.items():
        monkeypatch.setattr(download, name, value)
    fetch()
    expected = int(capsys.readouterr().err.split("Expect about ")[1].split()[0])
    assert expected == pytest.approx(len(assert_complete()), rel=0.2)
    assert len(list_parts(directory)) > 1


@pytest.mark.parametrize("layout", ["BINARY2", "TABLEDATA"])
def test_empty_part_is_readable(layout, sources, fetch, directory, assert_complete):
    with TapServer(sources | {"random_index": np.argsort(np.argsort(sources["parallax"]))}) as by_distance:
        by_distance.max_range_width, by_distance.layout = 200, layout
        fetch(service=by_distance.url)
    assert not len(parquet.read_table(min(list_parts(directory))))
    assert read_catalogue(directory).row_count == len(assert_complete())


@pytest.mark.parametrize(
    "limits",
    [
        {"row_limit": 150},
        {"row_limit": 150, "marks_overflow": False},
        {"max_range_width": 200},
        {"max_range_width": 200, "timeout_phase": "ERROR"},
        {"faults": {"result": ["error after rows", "half a table"]}},
    ],
    ids=str,
)
def test_truncated_part_is_split(limits, server, fetch, directory, assert_complete):
    vars(server).update(limits)
    fetch()
    assert_complete()
    assert 1 < len(list_parts(directory)) < 8
    assert not server.jobs


def test_requests_are_retried_without_running_the_job_again(server, fetch, assert_complete, monkeypatch):
    monkeypatch.setattr(tap, "TIMEOUT_SECONDS", 0.5)
    server.faults = {
        "submit": [503, "hang up"],
        "run": [502],
        "poll": [None, 429, "hang up"],
        "result": ["drop", 500, "stall"],
    }
    fetch()
    assert_complete()
    assert not any(server.faults.values())
    assert sum("source_id" in adql for adql in server.queries) == 1


@pytest.mark.parametrize(
    "faults", [{"job": ["transient"]}, {"poll": [None, 404]}, {"poll": [None, "page"]}], ids=str
)
def test_a_job_that_is_lost_is_run_again(faults, server, fetch, assert_complete):
    server.faults = faults
    fetch()
    assert_complete()


@pytest.mark.parametrize(
    ("server_state", "message"),
    [
        ({"faults": {"result": [503] * 6}}, "keeps failing (HTTP 503)"),
        ({"faults": {"job": ["fatal"]}}, "refused the query (The database went away. Sorry)"),
        ({"max_range_width": 0}, "time limit"),
        ({"faults": {"result": ["half a table"] * 9}}, "incomplete"),
        ({"faults": {"submit": [507]}}, "quota"),
    ],
)
def test_persistent_failure_leaves_incomplete_marker(server_state, message, server, fetch_error, directory):
    vars(server).update(server_state)
    assert message in fetch_error()
    assert (directory / "INCOMPLETE.txt").exists()
    assert not list_parts(directory)
    assert not server.jobs


def test_a_killed_download_resumes_by_the_command_that_it_left(
    server, directory, fetch_error, assert_complete
):
    server.row_limit, server.faults = 150, {"result": [None, None, "stall"]}
    script = "from galaccel.cli.query import main; main()"
    flags = ["--download", directory.name, "--service", server.url, "--magnitude-limit", "13"]
    # The checkout may be on the path only relative to this directory.
    script = f"import sys; sys.path[:0] = {[str(Path(entry).absolute()) for entry in sys.path]!r}; {script}"
    command = [sys.executable, "-c", script, *flags]
    with subprocess.Popen(command, cwd=directory.parent, stdin=subprocess.DEVNULL) as process:
        try:
            assert server.stalled.wait(60)
            assert "Another download is writing" in fetch_error()
        finally:
            process.kill()
    before = list_parts(directory)
    assert len(before) == len(server.jobs) == 1
    (directory / ".partial-0123abcd-part-0000000300-0000000400.parquet").write_bytes(b"PAR1")
    assert "another query" in fetch_error("--magnitude-limit", "14")

    name, *flags = shlex.split((directory / "INCOMPLETE.txt").read_text().partition("run: ")[2])
    assert (name, flags[-1]) == ("galaccel-query", f"--service={server.url}")
    query.main(flags)
    assert_complete()
    assert before.items() < list_parts(directory).items()
    assert not server.jobs


def test_only_the_parts_that_are_missing_or_damaged_are_fetched_again(
    server, fetch, directory, assert_complete
):
    server.row_limit = 120
    fetch()
    server.queries.clear()
    fetch()
    assert not server.queries
    missing, flipped, *intact = before = list_parts(directory)
    missing.unlink()
    content = bytearray(flipped.read_bytes())
    content[200] ^= 1
    flipped.write_bytes(content)
    fetch()
    assert_complete()
    assert intact
    assert all(list_parts(directory)[file] == before[file] for file in intact)


def test_a_full_disk_gives_one_line_and_loses_nothing(server, fetch, fetch_error, directory, assert_complete):
    server.row_limit, write = 150, parquet.write_table

    def write_until_full(stars, file, **options):
        write(stars, file, **options)
        if list_parts(directory):
            raise OSError(errno.ENOSPC, "Error writing bytes to file")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(parquet, "write_table", write_until_full)
        assert f"Cannot write to {directory}: No space left on device." in fetch_error()
    before = list_parts(directory)
    assert len(before) == 1
    assert (directory / "INCOMPLETE.txt").exists()
    fetch()
    assert_complete()
    assert before.items() < list_parts(directory).items()


def test_a_directory_takes_one_query_of_one_table(server, sources, fetch, fetch_error, directory):
    server.row_limit = 200
    fetch()
    assert "another query" in fetch_error("--max-distance", "1")
    assert not (directory / "INCOMPLETE.txt").exists()
    min(list_parts(directory)).unlink()
    with TapServer(
        {name: column[:300] for name, column in sources.items()} | {"random_index": np.arange(300)}
    ) as other:
        assert "is not the table" in fetch_error(service=other.url)


def test_a_directory_of_other_files_is_refused(fetch_error, directory):
    directory.mkdir()
    (directory / "gaia.fits").touch()
    assert "other files, such as gaia.fits" in fetch_error()
    assert not (directory / "INCOMPLETE.txt").exists()


def test_invalid_arguments_are_reported_and_leave_directory_usable(
    server, fetch, fetch_error, assert_complete
):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        assert "Cannot reach" in fetch_error(service=f"http://127.0.0.1:{closed.getsockname()[1]}/tap")
    assert "no TAP service" in fetch_error(service=server.root)
    assert "must be the address" in fetch_error(service=server.url.removeprefix("http://"))
    assert "must be the address" in fetch_error(service="")
    assert "must not hold a login" in fetch_error(service=server.url.replace("//", f"//ada:{LOGIN[1]}@"))
    assert "no such table" in fetch_error("--table", 'gaiadr3.x"; DROP TABLE gaia_source; --')
    assert "No star passes" in fetch_error("--magnitude-limit", "3")
    fetch(service=server.url + "/")
    assert_complete()


@pytest.mark.parametrize("server", ["/tap", ESA], indirect=True)
def test_a_login_goes_only_to_its_service(server, sources, fetch, directory, netrc, assert_complete, capsys):
    netrc(format_netrc_entry() + format_netrc_entry("default"))
    with TapServer(sources) as storage:
        server.login, server.results_at, server.faults = (
            LOGIN,
            storage,
            {"submit": ["expired cookie"] if ESA in server.url else []},
        )
        fetch()
    assert_complete()
    assert storage.headers_seen
    assert not any({"Authorization", "Cookie"} & headers.keys() for headers in storage.headers_seen)
    stored = b"".join(file.read_bytes() for file in directory.rglob("*") if file.is_file())
    assert LOGIN[1] not in "".join(capsys.readouterr()) + stored.decode(errors="replace")


@pytest.mark.parametrize("server", ["/tap", ESA], indirect=True)
def test_a_login_that_is_absent_or_wrong_is_refused(server, fetch_error, netrc):
    server.login = LOGIN
    netrc(format_netrc_entry("machine localhost") + format_netrc_entry("default"))
    assert "needs a login" in fetch_error()
    assert not any("Authorization" in headers for headers in server.headers_seen)
    netrc(format_netrc_entry(password="wrong"))
    assert "refused the login" in fetch_error()
    netrc(format_netrc_entry(password=f"two {LOGIN[1]}"))
    assert "Cannot read the logins" in fetch_error()


@pytest.mark.parametrize("server", ["/tap", ESA], indirect=True)
def test_a_terminal_is_asked_for_the_login(server, fetch, assert_complete, monkeypatch):
    server.login, terminal = LOGIN, io.StringIO(f"{LOGIN[0]}\n")
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stdin", terminal)
    monkeypatch.setattr("getpass.getpass", lambda prompt: LOGIN[1])
    fetch()
    assert_complete()


def test_slow_job_is_awaited(server, fetch, assert_complete):
    server.seconds = 0.1
    fetch()
    assert_complete()


def test_job_that_stays_pending_is_started_again(server, fetch, assert_complete):
    server.faults = {"run": [400]}
    fetch()
    assert_complete()
    assert not server.faults["run"]
