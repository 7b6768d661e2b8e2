"""A small TAP service on loopback, for the tests and for rehearsing a download.

SQLite runs the queries. The jobs follow UWS 1.1, and the overflow, error and time-out replies TAP 1.1.
To serve a catalogue from galaccel-mock as gaiadr3.gaia_source:

    python tests/io/tap_server.py mock.fits --port 8765 --row-limit 50000
"""

import argparse
import base64
import gzip
import json
import re
import sqlite3
import threading
import time
import warnings
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit
from xml.sax.saxutils import escape

import numpy as np

TYPES = {
    **dict.fromkeys(("source_id", "random_index", "n", "lowest", "highest"), "long"),
    **dict.fromkeys(("ra", "dec", "parallax", "pmra", "pmdec", "ecl_lat"), "double"),
    "astrometric_params_solved": "short",
}  # and the rest are float, as in the archive
CODES = {"long": ">i8", "short": ">i2", "double": ">f8", "float": ">f4"}
UNITS = {
    **dict.fromkeys(("ra", "dec", "ecl_lat"), "deg"),
    **dict.fromkeys(("parallax", "parallax_error"), "mas"),
    **dict.fromkeys(("pmra", "pmdec", "pmra_error", "pmdec_error"), "mas.yr**-1"),
    **dict.fromkeys(("radial_velocity", "radial_velocity_error"), "km.s**-1"),
    **dict.fromkeys(("phot_g_mean_mag", "bp_rp", "ag_gspphot"), "mag"),
    **dict.fromkeys(("nu_eff_used_in_astrometry", "pseudocolour"), "um**-1"),
}
FILLERS = {
    **dict.fromkeys(("parallax_pmra_corr", "parallax_pmdec_corr", "pmra_pmdec_corr"), 0.0),
    **dict.fromkeys(("parallax_error", "pmra_error", "pmdec_error"), 0.02),
    **{
        "radial_velocity_error": 1.0,
        "ruwe": 1.0,
        "phot_g_mean_mag": 12.0,
        "bp_rp": 0.8,
        "ag_gspphot": np.nan,
    },
    **{"nu_eff_used_in_astrometry": 1.5, "pseudocolour": np.nan, "ecl_lat": 0.0},
    "astrometric_params_solved": 31,
}
JOB = """<?xml version="1.0"?>
<uws:job xmlns:uws="http://www.ivoa.net/xml/UWS/v1.0" xmlns:xlink="http://www.w3.org/1999/xlink"
 version="1.1">
<uws:jobId>{name}</uws:jobId><uws:phase>{phase}</uws:phase>{outcome}</uws:job>"""


def as_gaia_source(stars):
    """Return the columns of `stars`, and plausible values for those of the query that it lacks."""
    count = len(stars["ra"])
    columns = {name: np.full(count, value) for name, value in FILLERS.items()}
    columns["random_index"] = np.random.default_rng(0).permutation(count)
    for name, column in dict(stars).items():
        columns[name] = column.filled(np.nan) if np.ma.is_masked(column) else np.asarray(column)
    return columns


class TapServer(ThreadingHTTPServer):
    """Serves inside a `with` block. Set the attributes to make it limit, fail or ask for a login."""

    row_limit = 10**9
    marks_overflow = True
    max_range_width = 10**12  # range of random_index that it can search before the time limit
    timeout_phase = "ABORTED"  # or ERROR, with the database's message
    layout = "BINARY2"  # or TABLEDATA
    login = None  # (name, password): by form if the path is ESA's, and otherwise by HTTP Basic
    results_at = None  # another server, to which requests for results are redirected
    seconds = 0.0  # that each job takes

    def __init__(self, columns, port=0, path="/tap"):
        super().__init__(("127.0.0.1", port), Handler)
        self.root = f"http://127.0.0.1:{self.server_port}"
        self.url = self.root + path
        self.jobs, self.queries, self.headers_seen, self.cookie = {}, [], [], "JSESSIONID=1"
        # For submit, run, poll, job and result: what happens to each in turn, of the jobs that fetch stars.
        self.faults = {}
        self.stalled, self.released, self.lock = threading.Event(), threading.Event(), threading.Lock()
        self.database = sqlite3.connect(":memory:", check_same_thread=False)
        self.database.create_function("POWER", 2, pow)
        self.database.execute("ATTACH ':memory:' AS gaiadr3")
        self.database.execute(f"CREATE TABLE gaiadr3.gaia_source ({', '.join(columns)})")
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        self.database.executemany(f"INSERT INTO gaia_source VALUES ({', '.join('?' * len(columns))})", rows)
        self.database.execute("CREATE INDEX gaiadr3.by_index ON gaia_source (random_index)")

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.005,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.released.set()
        self.shutdown()
        self.server_close()

    def pop_fault(self, step, job):
        if "source_id" in job["QUERY"] and self.faults.get(step):
            return self.faults[step].pop(0)
        return None

    def execute(self, job):
        """Run the job's query, and return its final phase and result XML."""
        self.queries.append(job["QUERY"])
        sources = re.search(r"random_index >= (\d+) AND random_index < (\d+)", job["QUERY"])
        if sources and int(sources[2]) - int(sources[1]) > self.max_range_width:
            if self.timeout_phase == "ABORTED":
                return "ABORTED", ""
            # ESA's server quotes the query before the cause.
            message = f"Can not execute the following SQL: {job['QUERY']}. Because: statement timeout"
            return create_error_summary("fatal", message)
        if kind := self.pop_fault("job", job):
            return create_error_summary(kind, "The database went away.\nSorry.")
        try:
            with self.lock:
                cursor = self.database.execute(job["QUERY"])
                rows = cursor.fetchall()
        except sqlite3.Error as error:
            return create_error_summary("fatal", str(error))
        limit = min(int(job.get("MAXREC", 100)), self.row_limit)
        status = "OVERFLOW" if len(rows) > limit and self.marks_overflow else None
        job["result"] = serialize_votable(
            [column[0] for column in cursor.description], rows[:limit], self.layout, status
        )
        link = f"{self.url}/async/{job['name']}/results/result"
        return "COMPLETED", f'<uws:results><uws:result id="result" xlink:href="{link}"/></uws:results>'


def create_error_summary(kind, message):
    summary = (
        f'<uws:errorSummary type="{kind}" hasDetail="false"><uws:message>{escape(message)}</uws:message>'
    )
    return "ERROR", summary + "</uws:errorSummary>"


def serialize_votable(names, rows, layout, status):
    types = [TYPES.get(name, "float") for name in names]
    fields = "".join(
        f'<FIELD name="{name}" datatype="{kind}" unit="{UNITS.get(name, "")}"/>'
        for name, kind in zip(names, types, strict=True)
    )
    if layout == "TABLEDATA":
        cells = ("".join("<TD/>" if cell is None else f"<TD>{cell}</TD>" for cell in row) for row in rows)
        data = "".join(f"<TR>{row}</TR>\n" for row in cells)
    else:
        values = np.array(rows, object).reshape(len(rows), len(names))
        nulls = np.equal(values, None)
        flags = np.packbits(nulls, axis=1)
        columns = zip(np.where(nulls, 0, values).T, types, strict=True)
        packed = [column.astype(CODES[kind])[:, None].view("u1") for column, kind in columns]
        rows_of_bytes = np.hstack([flags, *packed]).tobytes()
        data = f'<STREAM encoding="base64">{base64.encodebytes(rows_of_bytes).decode()}</STREAM>'
    after = f'<INFO name="QUERY_STATUS" value="{status}"/>' if status else ""
    return (
        '<?xml version="1.0"?><VOTABLE version="1.4" xmlns="http://www.ivoa.net/xml/VOTable/v1.3">'
        f'<RESOURCE type="results"><INFO name="QUERY_STATUS" value="OK"/><TABLE>{fields}'
        f"<DATA><{layout}>{data}</{layout}></DATA></TABLE>{after}</RESOURCE></VOTABLE>"
    ).encode()


class Handler(BaseHTTPRequestHandler):
    def handle_request(self):
        server, path = self.server, urlsplit(self.path).path
        server.headers_seen.append(dict(self.headers))
        form = dict(parse_qsl(self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()))
        if path == "/tap-server/login":
            is_right = (form["username"], form["password"]) == server.login
            return (
                self.send_reply(200, headers={"Set-Cookie": server.cookie})
                if is_right
                else self.send_reply(401)
            )
        if not self.is_allowed():
            return self.send_reply(401, headers={"WWW-Authenticate": 'Basic realm="TAP"'})
        if server.root + path == f"{server.url}/async":
            return self.submit(form)
        name, _, rest = (server.root + path).removeprefix(f"{server.url}/async/").partition("/")
        if (job := server.jobs.get(name)) is None:
            return self.send_reply(404)
        if self.command == "DELETE":
            del server.jobs[name]
            return self.send_redirect(f"{server.url}/async")
        return {"": self.poll, "phase": self.run, "results/result": self.serve_result}[rest](job)

    do_GET = do_POST = do_DELETE = handle_request

    def is_allowed(self):
        if not self.server.login:
            return True
        if "tap-server" in self.server.url:
            return self.headers.get("Cookie") == self.server.cookie
        basic = base64.b64encode(":".join(self.server.login).encode()).decode()
        return self.headers.get("Authorization") == f"Basic {basic}"

    def submit(self, form):
        if not self.inject_fault(self.server.pop_fault("submit", form)):
            name = str(time.monotonic_ns())
            self.server.jobs[name] = form | {"name": name, "phase": "PENDING", "outcome": ""}
            self.send_redirect(f"{self.server.url}/async/{name}")

    def run(self, job):
        if not self.inject_fault(self.server.pop_fault("run", job)):
            job |= {"phase": "EXECUTING", "ends": time.monotonic() + self.server.seconds}
            self.send_redirect(f"{self.server.url}/async/{job['name']}")

    def poll(self, job):
        if job["phase"] == "PENDING" or not self.inject_fault(self.server.pop_fault("poll", job)):
            if job["phase"] == "EXECUTING" and "WAIT=" in self.path:  # UWS 1.1's blocking poll
                time.sleep(min(max(job["ends"] - time.monotonic(), 0), 30))
            if job["phase"] == "EXECUTING" and time.monotonic() >= job["ends"]:
                job["phase"], job["outcome"] = self.server.execute(job)
            self.send_reply(200, JOB.format(**job).encode())

    def serve_result(self, job):
        if elsewhere := self.server.results_at:
            elsewhere.jobs[job["name"]] = job
            return self.send_redirect(f"{elsewhere.url}/async/{job['name']}/results/result")
        fault, body = self.server.pop_fault("result", job), job["result"]
        if fault == "error after rows":
            body = body.replace(b"</TABLE>", b'</TABLE><INFO name="QUERY_STATUS" value="ERROR"/>')
        if fault == "half a table":
            body = body[: len(body) // 2]
        if not self.inject_fault(fault):
            body = gzip.compress(body, 1)
            self.send_reply(
                200, body, {"Content-Encoding": "gzip"}, len(body) // 2 if fault == "drop" else None
            )

    def inject_fault(self, fault):
        """Apply `fault`, and return True if it replaces the usual response."""
        if isinstance(fault, int):
            self.send_reply(fault, headers={"Retry-After": "0"})
        elif fault == "page":
            self.send_reply(200, b"<html><body>Down for maintenance<br></body></html>")
        elif fault == "expired cookie":
            self.server.cookie += "1"
            self.send_reply(401)
        elif fault == "stall":
            self.server.stalled.set()
            self.server.released.wait(60)
        else:
            return fault == "hang up"
        return True

    def send_redirect(self, url):
        self.send_reply(303, headers={"Location": url})

    def send_reply(self, status, body=b"", headers=None, sent=None):
        with suppress(ConnectionError):  # the client was killed
            self.send_response(status)
            for name, value in {"Content-Length": len(body), **(headers or {})}.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body[:sent])

    def log_message(self, *_):
        pass


def from_mock(file):
    """Return a mock's columns, with the parallax zero point that training will subtract, and its frame."""
    from astropy.table import Table
    from zero_point import zpt

    mock = Table.read(file)
    columns = as_gaia_source(mock)
    inputs = ("nu_eff_used_in_astrometry", "pseudocolour", "ecl_lat", "astrometric_params_solved")
    zpt.load_tables()
    with warnings.catch_warnings(action="ignore"):
        offsets = zpt.get_zpt(columns["phot_g_mean_mag"].clip(6, 21), *(columns[name] for name in inputs))
    return columns | {"parallax": columns["parallax"] + offsets}, json.loads(mock.meta["GALACCEL"])["frame"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Serve a mock catalogue over TAP, on loopback.")
    parser.add_argument("mock", help="a FITS file from galaccel-mock")
    parser.add_argument("--port", type=int, default=8765)
    parser.add_argument(
        "--row-limit", type=int, default=50_000, help="at which results are truncated without a marker"
    )
    parser.add_argument("--seconds", type=float, default=0.0, help="that each job takes")
    options = parser.parse_args()
    columns, frame = from_mock(options.mock)
    with TapServer(columns, options.port) as service, suppress(KeyboardInterrupt):
        service.row_limit, service.marks_overflow, service.seconds = options.row_limit, False, options.seconds
        keys = " ".join(f"'data.frame.{key}={json.dumps(frame[key], separators=',:')}'" for key in frame)
        print(f"Serving at {service.url}\nTAP carries no frame, so train with {keys}", flush=True)
        threading.Event().wait()
