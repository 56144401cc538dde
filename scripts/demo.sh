#!/usr/bin/env bash
# Set up, then fit the 1980 county turnout data and print the table, with errors that allow unequal variances.
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/setup.sh
exec .venv/bin/sarscore fit data=elect80 cov=robust "$@"
