#!/bin/sh
# Installs galaccel and the versions in requirements.txt into .venv, unless they are there already.
# PYTHON names another interpreter than the one in .python-version.
set -eu
cd "$(dirname "$0")/.."

# The signature records where and from what .venv was built. It is written last.
signature_file=.venv/installed
print_signature() { pwd -P; cat .python-version requirements.txt pyproject.toml; }
if print_signature | cmp -s - $signature_file && .venv/bin/python -c '' 2>/dev/null; then exit 0; fi

fail() { echo "$1" >&2; exit 1; }

uv=$(command -v uv || echo .uv/bin/uv)
if ! "$uv" --version >/dev/null 2>&1; then
  # From the root directory, since pyenv's python3 fails here if it lacks the version in .python-version.
  uv_directory=$PWD/.uv
  (cd / && python3 -m venv --clear "$uv_directory" && "$uv_directory/bin/python" -m pip install --quiet \
    --disable-pip-version-check --only-binary :all: uv) \
    || fail "uv could not be installed with python3. Install it (https://docs.astral.sh/uv/) and run make again."
  uv=.uv/bin/uv
fi

python=${PYTHON:-$(cat .python-version)}
echo "Installing into .venv, with Python $python."
"$uv" venv --quiet --clear --python "$python" .venv \
  || fail "Python $python was not found and could not be downloaded. Install it, or run: make PYTHON=/path/to/python"
"$uv" pip install --quiet --compile-bytecode --python .venv --requirements requirements.txt --editable . \
  || fail "The install failed. A library may have no wheel for this system: see docs/cluster.md."
print_signature > $signature_file
