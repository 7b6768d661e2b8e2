#!/usr/bin/env bash
# Installs galaccel outside the checkout, with the newest libraries that pyproject.toml allows, and trains
# and evaluates a small run. Run it after `make install`.
#
#   scripts/install_check.sh        from a wheel of the working tree
#   scripts/install_check.sh git    from the git URL of the last commit
set -euo pipefail

checkout=$(cd "$(dirname "$0")/.." && pwd)
uv="$checkout/.venv/bin/uv"
work_directory=$(mktemp -d)
trap 'rm -rf "$work_directory"' EXIT
cd "$work_directory"
unset PYTHONDONTWRITEBYTECODE PYTHONPATH GALACCEL_CACHE

if [ "${1:-wheel}" = git ]; then
  git clone --quiet "$checkout" clone
  source="galaccel @ git+file://$work_directory/clone"
else
  "$uv" build --quiet --wheel --out-dir . "$checkout"
  source=$(echo "$work_directory"/galaccel-*.whl)
fi
"$uv" venv --quiet --python "$checkout/.venv/bin/python" venv
"$uv" pip install --quiet --python venv --upgrade "$source"

venv/bin/galaccel-train -m 'seed=range(2)' name=check data.n_stars=20000 model.steps=100
venv/bin/galaccel-evaluate run=outputs/check
test -s outputs/check/evaluation/report.html
echo "The installed package trained and evaluated a run."
