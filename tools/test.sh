#!/usr/bin/env bash
# Install the development environment into .venv and run the tests. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."

[ -x .venv/bin/pip ] || python3 -m venv .venv
[ -x .venv/bin/uv ] || .venv/bin/pip install --quiet uv  # it installs in seconds what takes pip minutes
if ! cmp --silent pyproject.toml .venv/installed.toml; then
    .venv/bin/uv pip install --quiet --python .venv --editable ".[dev]"
    cp pyproject.toml .venv/installed.toml
fi
[ "${1-}" != --setup-only ] || exit 0

# uv installs no bytecode. Unless Python may keep it, each of the tests' processes compiles TensorFlow and SciPy anew.
unset PYTHONDONTWRITEBYTECODE
# The workers fill the cores, on which idle threads of BLAS and TensorFlow would spin.
export OMP_NUM_THREADS=1 TF_NUM_INTRAOP_THREADS=1 TF_NUM_INTEROP_THREADS=1
export MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=1073741824  # freed memory is reused without page faults
exec .venv/bin/pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile --no-loadscope-reorder "$@"
