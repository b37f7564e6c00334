#!/usr/bin/env bash
# Run the tests on an installed spcore, with the oldest versions that pyproject.toml allows.
set -euo pipefail
root=$(git rev-parse --show-toplevel)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

"${PYTHON:-python3}" -m venv "$work/env"
export PATH="$work/env/bin:$PATH"
requirements="python $root/tools/requirements.py"
pip install --quiet $($requirements --lowest plot geo tables) $($requirements test) meson-python ninja
pip install --quiet --no-build-isolation --no-deps "$root"
cd "$work"
pytest "$root/tests" "$@"
