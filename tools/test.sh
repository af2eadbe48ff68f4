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
[ "${1-}" = --setup-only ] || exec .venv/bin/pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile "$@"
