"""Identify a file's format from its content, and open its tables."""

import bz2
import gzip
import lzma
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from fnmatch import fnmatch
from functools import partial
from importlib import import_module
from pathlib import Path

from galaccel.errors import UserError
from galaccel.io.formats.raw import Opener, RawTable

HEAD_BYTES = 1 << 14
DECOMPRESSORS: dict[bytes, Callable] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
# Each key is a module of this package with `read_tables(opener, stack)`. A file that matches none is text.
SIGNATURES = {
    "fits": rb"SIMPLE  =",
    "arrow": rb"PAR1|ARROW1",
    "hdf5": rb"\x89HDF",
    "npy": rb"\x93NUMPY|PK\x03\x04",
    "votable": rb"(?is)\W*?(<.*)?<(\w+:)?VOTABLE",
    "memory": rb'\W*[{\[]\s*["{]',  # JSON, which is loaded into memory
}
SPREADSHEET_MESSAGE = "It is a spreadsheet. Save it as CSV."
UNSUPPORTED_SIGNATURES = {
    rb"(?is)\W*(<\?xml[^>]*>\s*)?(<!--.*?-->\s*)*<(!doctype html|html|head|body|script|meta|title)\b": (
        "It is a web page, perhaps a login or error page saved instead of the data. Download it again."
    ),
    rb"\xff\xfe|(\0\0)?\xfe\xff|\0?([\t-~]\0){4}": "It is UTF-16 or UTF-32 text. Save it as UTF-8.",
    rb"\x80[\x02-\x05]": "It is a pickle, which could run code and is never loaded. Save it as Parquet.",
    rb"\xd0\xcf\x11\xe0": SPREADSHEET_MESSAGE,
    rb"version https://git-lfs": "It is a Git LFS pointer. Fetch the data with `git lfs pull`.",
}

CDS_README_NAMES = ("ReadMe", "ReadMe.txt", "README", "README.txt", "Readme", "readme", "readme.txt")
# A section of a CDS ReadMe: file name patterns, then three rules that enclose the list of columns.
LINES_UNTIL_RULE = r"(?:(?![-=]{6}).*\n)*"
CDS_DESCRIPTION = (
    rf"(?im)^Byte-by-byte Description of files?:({LINES_UNTIL_RULE})(?:{LINES_UNTIL_RULE}[-=]{{6}}.*\n){{3}}"
)


@contextmanager
def open_tables(path: Path, is_known: Callable[[str], bool]) -> Iterator[list[RawTable]]:
    """Open the tables in the file at `path`, which are readable until the context exits.

    `is_known` recognises a column name, which distinguishes a text file's header from its title. Errors in
    the block are converted by `wrap_read_errors`.
    """
    with wrap_read_errors(path), ExitStack() as stack:
        opener = _create_opener(path, stack)
        with opener() as stream:
            head = stream.read(HEAD_BYTES)
        if not head.strip(b" \t\r\n\xef\xbb\xbf"):
            raise UserError("It is empty.")
        for signature, message in UNSUPPORTED_SIGNATURES.items():
            if re.match(signature, head):
                raise UserError(message)
        # Imported on demand, since astropy, h5py and pyarrow are each slow to load.
        if module := next((name for name, pattern in SIGNATURES.items() if re.match(pattern, head)), None):
            yield import_module(f"{__name__}.{module}").read_tables(opener, stack)
        else:
            yield import_module(f"{__name__}.text").read_tables(opener, is_known, find_cds_description(path))


@contextmanager
def wrap_read_errors(source: Path | str) -> Iterator[None]:
    """Prefix a `UserError` with `source`, and convert a library's error on a damaged file to one."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except UserError as error:
        raise UserError(f"Cannot read {source}. {error}") from error
    except PermissionError as error:
        raise UserError(f"Cannot read {source}: permission denied.") from error
    except MemoryError, ImportError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise UserError(f"Cannot read {source}. It is truncated or damaged ({cause}).") from error


def find_cds_description(path: Path) -> str:
    """Return the description of the file's columns from a CDS ReadMe beside it, or ""."""
    name = re.sub(r"(\.\d+)?(\.(gz|bz2|xz|zip))?$", "", path.name)  # CDS splits and compresses large tables
    for readme in filter(Path.is_file, map(path.with_name, CDS_README_NAMES)):
        for section in re.finditer(CDS_DESCRIPTION, readme.read_text("utf-8", errors="replace") + "\n"):
            if any(fnmatch(name, pattern) for pattern in section[1].replace(",", " ").split()):
                return section[0]
    return ""


def _create_opener(path: Path, stack: ExitStack) -> Opener:
    with path.open("rb") as stream:
        magic = stream.read(8)
    for signature, decompress in DECOMPRESSORS.items():
        if magic.startswith(signature):
            return partial(decompress, path, "rb")
    if magic.startswith(b"PK\x03\x04"):
        archive = stack.enter_context(zipfile.ZipFile(path))
        members = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        if "[Content_Types].xml" in members or "content.xml" in members:
            raise UserError(SPREADSHEET_MESSAGE)
        if len(members) == 1:
            return partial(archive.open, members[0])
        if not all(name.endswith(".npy") for name in members):
            raise UserError("It is a zip archive of several files. Extract it, and give the directory.")
    return lambda: path.open("rb")
