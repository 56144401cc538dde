#!/usr/bin/env bash
# Make .venv and install sarscore into it, with any extras: scripts/setup.sh dev
# It does nothing when that is already done for this pyproject.toml.
set -euo pipefail
cd "$(dirname "$0")/.."
extras="${1:-plot}"
stamp=".venv/installed-$extras"
cmp -s pyproject.toml "$stamp" && exit 0

python="${PYTHON:-python3}"
"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
  { echo "sarscore needs Python 3.11 or newer. Set PYTHON to one." >&2; exit 1; }
echo "Installing sarscore[$extras] into .venv; the first time takes a few minutes." >&2
[ -x .venv/bin/python ] || "$python" -m venv .venv
# torch is pinned to the release that the tests and benchmarks use.
.venv/bin/python -m pip install --quiet "torch==2.13.0" --editable ".[$extras]" >&2
cp pyproject.toml "$stamp"
