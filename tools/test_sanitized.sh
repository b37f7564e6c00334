#!/usr/bin/env bash
# Run the kernels' tests under bounds checks and AddressSanitizer (GCC on Linux): once as built for
# users, and once without the AVX2 paths. `make test-sanitized` supplies the environment.
set -euo pipefail
root=$(git rev-parse --show-toplevel)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
packages=$(python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
cd "$work"

for portable in false true; do
  rm -rf site
  python -m pip install --quiet --no-build-isolation --no-deps --target site "$root" \
    -Csetup-args=-Dboundscheck=true -Csetup-args=-Dportable=$portable -Csetup-args=-Db_lundef=false \
    -Csetup-args=-Db_sanitize=address -Csetup-args=-Ddebug=true -Csetup-args=-Doptimization=1
  # -S keeps the editable install out of the way. CPython's own leaks are not our concern.
  LD_PRELOAD="$(gcc -print-file-name=libasan.so) $(gcc -print-file-name=libstdc++.so)" \
    ASAN_OPTIONS=detect_leaks=0 PYTHONMALLOC=malloc PYTHONPATH="$work/site:$packages" \
    python -S -m pytest -q --capture=sys -W error::pytest.PytestUnraisableExceptionWarning \
    "$root"/tests/{linalg,test_special.py,flow,probit,panel}
done
