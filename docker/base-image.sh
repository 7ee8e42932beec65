#!/usr/bin/env bash
# Make a base image where none can be pulled: Debian with Python, and wsmimo's dependencies as
# wheels, so that the build needs no network. Needs root, debootstrap, pip and docker.
#   docker/base-image.sh [TAG] && WSMIMO_BASE=TAG docker compose up
set -euo pipefail

tag=${1:-wsmimo-base}
checkout=$(cd "$(dirname "$0")/.." && pwd)
root=$(mktemp -d)
trap 'rm -rf --one-file-system "$root"' EXIT
chmod 755 "$root"

debootstrap --variant=minbase --include=python3,python3-venv bookworm "$root" >/dev/null
rm -rf "$root"/var/cache/apt "$root"/var/lib/apt/lists/* "$root"/usr/share/{doc,info,locale,man}

mapfile -t wanted < <("${PYTHON:-python3}" -c '
import sys, tomllib
file = tomllib.load(sys.stdin.buffer)
project = file["project"]
print(*file["build-system"]["requires"], *project["dependencies"],
      *project["optional-dependencies"]["h5py"], sep="\n")' <"$checkout/pyproject.toml")
"${PYTHON:-python3}" -m pip download --quiet --only-binary :all: --python-version 3.11 \
    --constraint "$checkout/constraints.txt" --dest "$root/wheels" "${wanted[@]}"

tar --create --directory "$root" . | docker import \
    --change 'ENV PATH=/usr/sbin:/usr/bin:/sbin:/bin PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels' - "$tag"
