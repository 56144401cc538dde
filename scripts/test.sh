#!/usr/bin/env bash
# Set up, then run the tests. Arguments go to pytest.
#   scripts/test.sh                  # all of them
#   scripts/test.sh -m "not slow"    # some of every package's, in about a minute
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/setup.sh dev
# Many tests start a process, and each would compile the package again where Python writes no bytecode.
.venv/bin/python -m compileall -q sarscore
# The tests are many small fits, which two processes run faster than two threads do.
export OMP_NUM_THREADS=1
# pytest compiles again every package that brings a plugin, Hydra among them, unless plugins are named.
export PYTEST_DISABLE_PLUGIN_AUTOLOAD=1
exec .venv/bin/python -m pytest -p xdist -p hypothesispytest --numprocesses 2 --dist loadfile "$@"
