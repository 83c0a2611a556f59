#!/usr/bin/env bash
# setup-lowest.sh FOLDER: makes an environment with the lowest versions that pyproject.toml declares.
# The tools for testing have no bounds, and come in the newest versions that fit.
set -euo pipefail
cd "$(dirname "$0")/.."

"${PYTHON:-.venv/bin/python}" -m venv "$1"
"$1/bin/python" - >"$1/lowest.txt" <<'PYTHON'
import re, tomllib

with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
for group in project["dependencies"], *project["optional-dependencies"].values():
    for requirement in group:
        print(re.sub(r">=([^,;]+)[^;]*", r"==\1", requirement))
PYTHON
"$1/bin/pip" install --quiet --disable-pip-version-check --requirement "$1/lowest.txt"
"$1/bin/pip" install --quiet --disable-pip-version-check --no-deps --editable .
