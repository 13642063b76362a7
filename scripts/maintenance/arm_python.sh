#!/usr/bin/env bash
# Build an ARM Python with tomorecon's dependencies in FOLDER, to be run on an x86 Debian or Ubuntu by qemu-user.
# Usage: arm_python.sh FOLDER PIP. Afterwards FOLDER/python starts it.
set -euo pipefail
mkdir -p "$1"
folder="$(cd "$1" && pwd)"
pip="$2"

# A package database of its own leaves the machine's untouched.
mkdir -p "$folder"/apt/{lists,archives}/partial
touch "$folder/apt/status"
apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o APT::Sandbox::User="$(id -un)"
     -o Dir::State="$folder/apt" -o Dir::State::status="$folder/apt/status" -o Dir::Cache="$folder/apt")
"${apt[@]}" update
"${apt[@]}" install --download-only --no-install-recommends python3 libstdc++6 libgomp1
for package in "$folder"/apt/archives/*.deb; do
    dpkg-deb --extract "$package" "$folder/root"
done

python="$(readlink -f "$folder/root/usr/bin/python3")"
"$pip" install --quiet --no-compile --only-binary :all: --target "$folder/packages" \
    --python-version "${python##*python}" --platform manylinux_2_28_aarch64 --platform manylinux_2_27_aarch64 \
    --platform manylinux2014_aarch64 filelock lazy-loader numba psutil pytest scipy

cat > "$folder/python" <<END
#!/bin/sh
PYTHONHOME="$folder/root/usr" PYTHONPATH="$folder/packages:$PWD" exec qemu-aarch64 -cpu cortex-a72 -L "$folder/root" "$python" "\$@"
END
chmod +x "$folder/python"
