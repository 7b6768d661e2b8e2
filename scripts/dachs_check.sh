#!/usr/bin/env bash
# Downloads a mock catalogue from a real TAP server, DaCHS, on loopback. The server limits its rows, and the
# download is killed and resumed. Then checks that every star came once, with its values and units.
#
# Run it as root on a Debian machine that you can spare, after `make install`. It installs what
# gavodachs2-server consists of, but not that package, which only sets DaCHS up in the system's own database.
# It keeps its state in a temporary folder, and stops its servers when it ends.
set -euo pipefail

checkout=$(cd "$(dirname "$0")/.." && pwd)
python=${PYTHON:-$checkout/.venv/bin/python}
port=18080 database_port=15432
[ "$(id -u)" = 0 ] || { echo "Running the servers as the user postgres needs root." >&2; exit 1; }
if ! command -v dachs >/dev/null || ! compgen -G '/usr/lib/postgresql/*/lib/q3c.so' >/dev/null; then
  apt-get update -qq
  DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
    python3-gavo postgresql postgresql-pgsphere postgresql-q3c
fi
postgres=$(dirname "$(dirname "$(compgen -G '/usr/lib/postgresql/*/lib/q3c.so' | tail -n 1)")")/bin

work=$(mktemp -d)
cd "$work"
export PYTHONPATH="$checkout/src" GALACCEL_CACHE="$work/cache" NETRC="$work/netrc" no_proxy=127.0.0.1
server=(setpriv --reuid=postgres --regid=postgres --init-groups
  env -i PATH=/usr/bin:/bin LANG=C.UTF-8 HOME="$work" GAVOSETTINGS="$work/gavo.rc")
started=()
stop() {
  status=$?
  kill "${started[@]}" 2>/dev/null || true
  wait
  "${server[@]}" "$postgres/pg_ctl" stop -D database -m fast >/dev/null 2>&1 || true
  if [ "$status" = 0 ]; then rm -rf "$work"; else echo "Failed. The logs are in $work." >&2; fi
}
trap stop EXIT

# Until the test passes, while the process that was last started lives, for five minutes at most.
await() {
  local deadline=$((SECONDS + 300))
  until "$@" >/dev/null 2>&1; do
    kill -0 "${started[-1]}" && [ "$SECONDS" -lt "$deadline" ] || { echo "Gave up on: $*" >&2; return 1; }
    sleep 0.2
  done
}

echo "Making a mock, and loading it into DaCHS $(dpkg-query -W -f '${Version}' python3-gavo)."
"$python" -c 'from galaccel.cli.mock import main; main()' out=mock.fits data=sky data.n_stars=30000
mkdir -p gavo/inputs/gaiadr3
"$python" - "$checkout/tests/io/tap_server.py" <<'PYTHON'
import runpy, sys
import numpy as np
from astropy.table import Table

tap = runpy.run_path(sys.argv[1])
columns, _ = tap["from_mock"]("mock.fits")
columns["source_id"] = 4161585441691080449 + 2 * np.arange(len(columns["ra"]))  # too long for a float
np.savez("served.npz", **columns)
Table({name: np.ma.masked_invalid(cells) for name, cells in columns.items()}).write("gavo/inputs/gaiadr3/stars.csv")
types = {"long": "bigint", "short": "smallint", "double": "double precision", "float": "real"}
described = "".join(
    f'<column name="{name}" type="{types[tap["TYPES"].get(name, "float")]}" unit="{tap["UNITS"].get(name, "")}"'
    f' required="{cells.dtype.kind == "i"}"/>'
    for name, cells in columns.items()
)
with open("gavo/inputs/gaiadr3/q.rd", "w") as file:
    file.write(f"""<resource schema="gaiadr3">
<table id="gaia_source" onDisk="True" adql="True"><index columns="random_index"/>{described}</table>
<data id="import"><sources pattern="stars.csv"/><csvGrammar/><make table="gaia_source"/></data>
</resource>""")
PYTHON
cat > gavo.rc <<CONF
[general]
rootDir: $work/gavo
group: postgres
gavoGroup: postgres
[web]
bindAddress: 127.0.0.1
serverPort: $port
serverURL: http://127.0.0.1:$port
user: postgres
[async]
defaultMAXREC: 1000
hardMAXREC: 8000
CONF
chown -R postgres: "$work"
{
  "${server[@]}" "$postgres/initdb" --encoding=UTF8 --auth=trust database
  "${server[@]}" "$postgres/pg_ctl" start -D database -l database.log -o "-h 127.0.0.1 -p $database_port -k $work"
  "${server[@]}" "$postgres/createdb" -h 127.0.0.1 -p "$database_port" gavo
  "${server[@]}" dachs init -d "host=127.0.0.1 port=$database_port user=postgres dbname=gavo"
  "${server[@]}" dachs import gaiadr3/q
} > setup.log 2>&1
"${server[@]}" dachs serve debug > dachs.log 2>&1 &
started+=($!)
service="http://127.0.0.1:$port/tap"
await "$python" -c "from urllib.request import urlopen; urlopen('$service/availability')"

download=("$python" -c 'from galaccel.cli.query import main; main()' --service "$service")
echo "Downloading, until the first part is there."
"${download[@]}" --download stars < /dev/null &
started+=($!)
await compgen -G 'stars/part-*'
await test -s stars/.download/job
kill -KILL "${started[-1]}"
wait "${started[-1]}" 2>/dev/null || true
unset 'started[-1]'
cat stars/INCOMPLETE.txt
"${download[@]}" --download stars < /dev/null

echo "Asking for a table that is not there, which should give one line."
if "${download[@]}" --download none --table gaiadr3.absent < /dev/null; then exit 1; fi
echo "Asking for a brighter, random subset."
"${download[@]}" --download bright --magnitude-limit 12 --fraction 0.000005 < /dev/null

"$python" - "$service" <<'PYTHON'
import sys
from pathlib import Path
import astropy.units as u
import numpy as np
import pyvo
from pyarrow import parquet
from galaccel import read_catalogue

served, stars = np.load("served.npz"), parquet.read_table("stars").sort_by("source_id")
wanted = (served["parallax"] > 0.586667) & (served["phot_g_mean_mag"].astype("f4") < 14)
assert stars["source_id"].to_pylist() == served["source_id"][wanted].tolist()
for name in stars.column_names:
    np.testing.assert_allclose(stars[name].to_numpy(), served[name][wanted], rtol=1e-5, err_msg=name)
assert u.Unit(stars.schema.field("pmra").metadata[b"unit"].decode()) == u.mas / u.yr
assert read_catalogue("stars", parallax_zero_point="lindegren").rows == wanted.sum()
assert not pyvo.dal.TAPService(sys.argv[1]).get_job_list(), "Jobs were left on the server."
print(f"All {wanted.sum():,} stars came once, in {len(list(Path('stars').glob('part-*')))} parts, unchanged.")
PYTHON
