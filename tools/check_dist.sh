#!/usr/bin/env bash
# Build the sdist and a wheel from the last commit, repair the wheel with auditwheel (Linux), then
# run the demo outside the checkout: once from the wheel and once from a git URL.
set -euo pipefail
root=$(git rev-parse --show-toplevel)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

"${PYTHON:-python3}" -m venv env
export PATH="$work/env/bin:$PATH"
pip install --quiet build auditwheel patchelf
git clone --quiet "$root" source
python -m build --outdir dist source
auditwheel repair --wheel-dir wheelhouse dist/*.whl
mkdir -p "$root/dist"
cp dist/*.tar.gz wheelhouse/*.whl "$root/dist"

pip install --quiet "$(echo wheelhouse/*.whl)[geo]"
python -m spcore.demo
pip uninstall --quiet --yes spcore
pip install --quiet "git+file://$root"
python -m spcore.demo
