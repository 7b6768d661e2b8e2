"""A client for the asynchronous jobs of a TAP service (IVOA TAP 1.1 and UWS 1.1).

urllib3 retries each failed request, and pyvo waits for each job.
"""

import getpass
import netrc
import os
import re
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import requests
from pyvo.dal import AsyncTAPJob, DALAccessError, TAPService
from requests.adapters import HTTPAdapter
from tqdm import tqdm
from urllib3 import BaseHTTPResponse, Retry
from urllib3.exceptions import HTTPError, MaxRetryError

from galaccel.errors import UserError

TIMEOUT_SECONDS = 120.0  # without data on a connection. It exceeds the 60 s for which pyvo's polls block
RETRY_COUNT = 8
BACKOFF_SECONDS = 2.0  # the delays are 0, 4, 8, ... 256 s, or 8.5 minutes in all
RETRY_STATUSES = {408, 429, *range(500, 600)} - {507}  # 507 is a full quota, which waiting does not clear
# UWS has no error code for a time limit, so match the database's message.
TIMED_OUT = re.compile(r"time.?out|timed.out|time limit|execution.?(time|duration)|too long", re.IGNORECASE)
ESA_PATH = "/tap-server/tap"  # ESA's server has a login form at /tap-server/login. Others use HTTP Basic


class ServiceFailureError(UserError):
    """The service failed on every attempt."""

    def __init__(self, url: str, cause: object, hint: str = "") -> None:
        super().__init__(f"{url} keeps failing ({cause}). Run the same command later to resume.{hint}")


class JobLostError(Exception):
    """The job failed or disappeared, and a new job for the same query may succeed."""


class TruncatedResultError(Exception):
    """The query hit a limit on rows or time, and a smaller query may succeed."""

    def __init__(self, cause: str, received_fraction: float | None = None) -> None:
        super().__init__(cause)
        self.received_fraction = received_fraction  # known only for a limit on rows


# Failures while a response body is read or parsed, which is after urllib3 has stopped retrying.
BODY_ERRORS = (requests.RequestException, HTTPError, DALAccessError, ValueError)


class TapClient:
    """Runs one job at a time, and deletes each so that none counts against the user's quota.

    `job_file` records the running job's URL, so that the next run can delete the job of a killed one.
    """

    def __init__(self, url: str, job_file: Path) -> None:
        self.url = _validate_url(url)
        self.session = TapSession(self.url)
        self._job_file = job_file

    def connect(self) -> None:
        """Log in if the service has a login form, and delete any job left by an earlier run."""
        # ESA's archive never requests a login: it applies lower limits to anonymous users.
        if self.session.uses_form_login and self.session.is_secure:
            self.session.login = self.session.find_login()
            if self.session.login:
                self.session.post_login()
            else:
                print_status("Not signed in, so the parts may be small and slow.")
        self._delete_job()

    def run_query(self, adql: str, max_row_count: int, result_file: Path) -> None:
        """Run `adql` as a job and save its VOTable. Raise `TruncatedResultError` at a time limit."""

        def run_job() -> None:
            job = TAPService(self.url, session=self.session).submit_job(adql, maxrec=max_row_count)
            try:
                self._job_file.write_text(job.url, encoding="utf-8")
                # These are retried separately, so that a dropped connection does not discard a long job.
                self._call_with_retries(lambda: self._wait_for_job(job), BODY_ERRORS)
                self._call_with_retries(lambda: self._save_result(job, result_file), BODY_ERRORS)
            finally:
                self._delete_job(job.url)

        self._call_with_retries(run_job, (JobLostError, *BODY_ERRORS))

    def _wait_for_job(self, job: AsyncTAPJob) -> None:
        if job.phase in ("PENDING", "HELD"):
            with suppress(DALAccessError):  # the next phase shows whether it started
                job.run()
        with suppress(DALAccessError):  # raised for any inactive phase, including ABORTED
            job.wait(timeout=None)
        summary = job.job
        if summary.phase == "COMPLETED":
            return
        if summary.phase in (None, "ARCHIVED"):
            raise JobLostError("it no longer describes the job")
        if summary.phase not in ("ERROR", "ABORTED"):
            raise DALAccessError(f"the job is {summary.phase}")
        error = summary.errorsummary
        message = (error.message.content or "") if error and error.message else ""
        reason = clean_message(message.rpartition("Because:")[2])  # ESA's server first quotes the query
        if summary.phase == "ABORTED" or TIMED_OUT.search(reason):
            raise TruncatedResultError(reason or "the job was aborted, as at a time limit")
        if error and error.type_ == "transient":
            raise JobLostError(reason)
        raise _create_query_error(self.url, reason)

    def _save_result(self, job: AsyncTAPJob, result_file: Path) -> None:
        url = job.result_uri or f"{job.url}/results/result"
        with self.session.get(url, stream=True) as response, result_file.open("wb") as stream:
            stream.writelines(response.iter_content(1 << 20))

    def _delete_job(self, url: str | None = None) -> None:
        """Delete the job at `url`, or else the recorded one. Failure is harmless, since jobs expire."""
        with suppress(OSError, ValueError, UserError, JobLostError):
            url = url or self._job_file.read_text(encoding="utf-8")
            if self.session.is_same_origin(url):
                self.session.delete(url, allow_redirects=False, timeout=10)
        self._job_file.unlink(missing_ok=True)

    def _call_with_retries(self, action: Callable[[], None], errors: tuple[type[Exception], ...]) -> None:
        """Apply the requests' retry policy to `errors`, which urllib3 cannot see."""
        retry = _create_retry()
        while True:
            try:
                with warnings.catch_warnings(action="ignore"):  # pyvo warns of every schema violation
                    return action()
            except UserError:
                raise
            except errors as error:
                try:
                    retry = retry.increment(error=Exception(_get_root_cause(error)))
                except MaxRetryError:
                    raise ServiceFailureError(self.url, _get_root_cause(error)) from error
                retry.sleep()


class TapSession(requests.Session):
    """Sends the login only to the service's origin. Every request and redirect passes through `send`."""

    def __init__(self, url: str) -> None:
        super().__init__()
        self.url = url
        scheme, self.host, _ = _get_origin(url)
        self.is_secure = scheme == "https" or self.host in ("localhost", "127.0.0.1", "::1")
        self.uses_form_login = url.endswith(ESA_PATH)
        self.login: tuple[str, str] | None = None
        self._has_responded = False
        self._adapter = HTTPAdapter()
        self.mount("http://", self._adapter)
        self.mount("https://", self._adapter)
        # Otherwise requests sends the logins in .netrc, including its default entry, to any host.
        self.auth = lambda request: request

    def rebuild_auth(self, prepared_request: Any, response: Any) -> None:
        """Do nothing, so that requests does not apply .netrc after a redirect either."""

    def is_same_origin(self, url: str) -> bool:
        """Return True if `url` has the service's scheme, host and port."""
        return _get_origin(url) == _get_origin(self.url)

    def send(self, request: Any, **options: Any) -> requests.Response:
        """Send `request`, log in if the service requires it, and raise an error for a failure status."""
        response = self._send_with_login(request, options)
        if response.status_code in (401, 403) and self.is_same_origin(request.url):  # or a cookie expired
            self.login = self.login or self.find_login()
            if not self.login:
                raise UserError(
                    f"{self.url} needs a login. Run the command in a terminal, or add to ~/.netrc the line: "
                    f"machine {self.host} login NAME password PASSWORD"
                )
            if self.uses_form_login:
                self.post_login()
            response = self._send_with_login(request, options)
            if response.status_code in (401, 403):
                raise self._create_login_error()
        if response.status_code >= 400 and request.url == f"{self.url}/async":
            if response.status_code in (404, 405):
                raise UserError(f"There is no TAP service at {self.url}. Check --service.")
            raise _create_query_error(self.url, clean_message(response.text))
        if response.status_code in (404, 410):
            raise JobLostError("it no longer has the job")
        response.raise_for_status()
        return response

    def _send_with_login(self, request: Any, options: dict[str, Any]) -> requests.Response:
        for header in ("Authorization", "Cookie"):
            request.headers.pop(header, None)
        if self.is_same_origin(request.url):
            request.prepare_cookies(self.cookies)
            if self.login and not self.uses_form_login:
                request.prepare_auth(tuple(word.encode() for word in self.login))
        # A mistyped address should fail quickly, and so should the optional deletion of a job.
        connection_retries = None if self._has_responded else 1
        self._adapter.max_retries = _create_retry(connect=connection_retries, other=connection_retries)
        if request.method == "DELETE":
            self._adapter.max_retries = Retry(0)
        else:  # pyvo sets no timeout on some requests, and only 10 s on others
            options = options | {"timeout": TIMEOUT_SECONDS}
        try:
            response = super().send(request, **options)
        except (requests.ConnectionError, requests.Timeout) as error:
            cause = _get_root_cause(error)
            if self._has_responded:
                raise ServiceFailureError(self.url, cause) from error
            raise UserError(f"Cannot reach {self.url} ({cause}). Check the network and --service.") from error
        self._has_responded = True
        if response.status_code == 507:
            raise UserError(f"The quota at {self.url} is full (HTTP 507). Delete old jobs there, and resume.")
        if response.status_code in RETRY_STATUSES:
            raise ServiceFailureError(self.url, f"HTTP {response.status_code}")
        return response

    def find_login(self) -> tuple[str, str] | None:
        """Return the user name and password from .netrc or a prompt, or None."""
        if not self.is_secure:
            raise UserError(f"{self.url} needs a login, which is sent only over https. Change --service.")
        file = Path(os.environ.get("NETRC", "~/.netrc")).expanduser()
        try:
            if entry := netrc.netrc(file).hosts.get(self.host):  # never the default entry
                return entry[0], entry[2]
        except FileNotFoundError:
            pass
        except OSError, ValueError, netrc.NetrcParseError:  # the message may quote a password
            raise UserError(f"Cannot read the logins in {file}. Correct that file, or remove it.") from None
        if sys.stdin and sys.stdin.isatty():
            with suppress(EOFError):
                print(f"User name at {self.host} (Enter for none): ", end="", file=sys.stderr, flush=True)
                if name := input().strip():
                    return name, getpass.getpass("Password: ")
        return None

    def post_login(self) -> None:
        """Submit ESA's login form, which sets the session cookie."""
        form = dict(zip(("username", "password"), self.login or (), strict=True))
        request = requests.Request("POST", f"{self.url.removesuffix('tap')}login", data=form)
        options = self.merge_environment_settings(self.url, {}, None, None, None)
        # A redirect could carry the form to another host.
        response = self._send_with_login(self.prepare_request(request), {**options, "allow_redirects": False})
        if response.status_code >= 300:
            raise self._create_login_error()

    def _create_login_error(self) -> UserError:
        return UserError(f"{self.host} refused the login. Check the name and password, in ~/.netrc if there.")


class _ReportingRetry(Retry):
    """Prints the cause of each retry, since the delays reach minutes."""

    def sleep(self, response: BaseHTTPResponse | None = None) -> None:
        attempt = self.history[-1]
        cause = _get_root_cause(attempt.error) if attempt.error else f"HTTP {attempt.status}"
        print_status(f"The service failed ({cause}). Retry {len(self.history)} of {RETRY_COUNT}.")
        super().sleep(response)


def _create_retry(**limits: Any) -> Retry:
    return _ReportingRetry(
        total=RETRY_COUNT,
        allowed_methods=None,  # POST too: a duplicate job is never started, and expires
        status_forcelist=RETRY_STATUSES,
        backoff_factor=BACKOFF_SECONDS,
        backoff_max=300,
        retry_after_max=3600,
        raise_on_status=False,
        **limits,
    )


def print_status(message: str) -> None:
    """Print `message` to stderr without breaking a progress bar."""
    tqdm.write(message, file=sys.stderr)


def clean_message(message: object) -> str:
    """Return `message` as one short line, without markup or terminal control characters."""
    line = " ".join(re.sub(r"<[^>]*>", " ", str(message)).split())
    return "".join(filter(str.isprintable, line))[:200].rstrip(".")


def _get_root_cause(error: BaseException) -> str:
    while cause := error.__cause__ or error.__context__:
        error = cause
    return clean_message(error) or type(error).__name__


def _create_query_error(url: str, reason: str) -> UserError:
    return UserError(
        f"{url} refused the query ({reason or 'it gave no reason'}). Check --table and --service. If the "
        "service is at fault, run the same command later to resume."
    )


def _validate_url(url: str) -> str:
    """Return `url` without a trailing slash. The errors omit it, since it may hold a password."""
    if "@" in url:
        raise UserError("--service must not hold a login. Put that in ~/.netrc, or type it when asked.")
    with suppress(ValueError):
        scheme, host, _ = _get_origin(url)
        if scheme in ("http", "https") and host and not re.search(r"[\s?#]", url):
            return url.rstrip("/")
    raise UserError("--service must be the address of a TAP service, such as https://example.org/tap.")


def _get_origin(url: str) -> tuple[str, str, int]:
    address = urlsplit(url)
    return address.scheme, address.hostname or "", address.port or (443 if address.scheme == "https" else 80)
