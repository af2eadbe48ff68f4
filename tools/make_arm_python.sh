#!/usr/bin/env bash
# Make FOLDER/python: Debian's arm64 Python under qemu, with the aarch64 wheels that a Raspberry Pi would install.
# FOLDER/qemu runs any arm64 program, and FOLDER/root has the libraries that export/c needs.
# It needs an x86 Debian with pip, but no root, and changes nothing outside FOLDER. tools/check_arm.py uses it.
set -euo pipefail
mkdir -p "${1:?give a folder}"
folder=$(realpath "$1") project=$(realpath "$(dirname "$0")/..")
root=$folder/root

fetch() {  # an architecture, then packages: download them with all that they need
    local state=$folder/apt-$1
    local apt=(apt-get --quiet=2 -o "APT::Architecture=$1" -o "APT::Architectures=$1" -o "Dir::State=$state"
        -o "Dir::State::status=$state/status" -o "Dir::Cache=$state" -o Debug::NoLocking=1 -o "APT::Sandbox::User=$(id -un)")
    mkdir -p "$state"/{lists,archives}/partial
    touch "$state/status"
    "${apt[@]}" update
    "${apt[@]}" install --download-only --no-install-recommends "${@:2}"
    for package in "$state"/archives/*.deb; do dpkg --extract "$package" "$root"; done
}
fetch amd64 qemu-user-static
fetch arm64 python3 libstdc++6 libkissfft-dev libcjson-dev libsndfile1-dev

# LiteRT and onnxruntime read this file, and crash on the host's. It describes the Cortex-A72 of a Raspberry Pi 4.
mkdir -p "$root/proc"
for number in $(seq 0 $(($(nproc --all) - 1))); do
    printf 'processor\t: %d\nFeatures\t: fp asimd evtstrm crc32 cpuid\nCPU implementer\t: 0x41\n' "$number"
    printf 'CPU architecture: 8\nCPU variant\t: 0x0\nCPU part\t: 0xd08\nCPU revision\t: 3\n\n'
done >"$root/proc/cpuinfo"

cat >"$folder/qemu" <<END
#!/bin/sh
exec "$root/usr/bin/qemu-aarch64-static" -cpu cortex-a72 -L "$root" "\$@"
END
cat >"$folder/python" <<END
#!/bin/sh
export PYTHONHOME="$root/usr" PYTHONPATH="$project:$folder/packages"
unset OPENBLAS_CORETYPE
exec "$folder/qemu" "$root/usr/bin/python3" "\$@"
END
chmod +x "$folder"/{qemu,python}

read -r version glibc < <("$folder/python" -c 'import os, sys
print("%d.%d" % sys.version_info[:2], os.confstr("CS_GNU_LIBC_VERSION").rpartition(".")[2])')
platforms=(--platform=manylinux2014_aarch64)
for minor in $(seq 17 "$glibc"); do platforms+=("--platform=manylinux_2_${minor}_aarch64"); done
"$folder/python" -c 'import sys, tomllib
project = tomllib.load(sys.stdin.buffer)["project"]
extras = [project["optional-dependencies"][name] for name in ("litert", "onnx", "live")]
print(*sum(extras, project["dependencies"]), sep="\n")' <"$project/pyproject.toml" >"$folder/requirements.txt"
python3 -m pip install --quiet --upgrade --no-compile --only-binary=:all: "${platforms[@]}" --python-version "$version" \
    --target "$folder/packages" --requirement "$folder/requirements.txt"

# The wheel has ONNX Runtime's C library, but not under the name that a program asks for.
ln --symbolic --force "$folder"/packages/onnxruntime/capi/libonnxruntime.so.1.* "$folder/libonnxruntime.so.1"
