#!/bin/sh
# Pack all that a gateway needs into one archive. Run it on any machine that has the internet.
# usage: deploy/bundle.sh [x86_64|aarch64] [the gateway's Python, such as 3.11] [output folder]
set -eu

python=${PYTHON:-python3}
project=$(cd "$(dirname "$0")/.." && pwd)
machine=${1:-$(uname -m)}
python_version=${2:-$("$python" -c 'import sys; print("%d.%d" % sys.version_info[:2])')}
out=${3:-dist}
case $machine in
    x86_64 | amd64) machine=x86_64 ;;
    aarch64 | arm64) machine=aarch64 ;;
    *) echo "bundle.sh: there are wheels for x86_64 and aarch64, not for $machine" >&2 && exit 2 ;;
esac

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
"$python" -m pip wheel --quiet --no-deps --wheel-dir "$work" "$project"
wheel=$(echo "$work"/feedercast-*.whl)
version=$(basename "$wheel" | cut -d- -f2)
name=feedercast-$version-py$python_version-$machine
bundle=$work/$name

# pip goes along because a bare Debian has none. It wants each glibc spelled out; 2.28 is Debian 10's.
set -- --platform "manylinux2014_$machine"
for glibc in $(seq 17 28); do
    set -- "$@" --platform "manylinux_2_${glibc}_$machine"
done
"$python" -m pip download --quiet --only-binary :all: --python-version "$python_version" "$@" \
    --constraint "$project/requirements.lock" --dest "$bundle/wheels" "${wheel}[modbus,iec104]" pip

cp -R "$project"/deploy/* "$project/configs" "$project/docs" "$project/CHANGELOG.md" "$bundle"
printf 'version=%s\npython_version=%s\nmachine=%s\n' "$version" "$python_version" "$machine" >"$bundle/release"
(cd "$bundle" && "$python" - wheels/* >SHA256SUMS) <<'PYTHON'
import hashlib, pathlib, sys
for name in sys.argv[1:]:
    print(hashlib.sha256(pathlib.Path(name).read_bytes()).hexdigest(), name, sep="  ")
PYTHON
mkdir -p "$out"
tar -czf "$out/$name.tar.gz" -C "$work" "$name"
echo "$out/$name.tar.gz"
