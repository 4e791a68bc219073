#!/usr/bin/env bash
# Builds the image "fdrom" from this checkout.
#
#   image.sh [ENGINE [BASE]]
#
# ENGINE   docker, podman or buildah (default: the first of them that works)
# BASE     the base image (default: the Dockerfile's)
set -euo pipefail

fail() { echo "image.sh: $*" >&2; exit 2; }

# Being installed is not enough: Docker's client is often there without an engine, or without the right to use it.
works() { "$1" info >/dev/null 2>&1; }

find_engine() {
    local engine broken=""
    for engine in docker podman buildah; do
        command -v "$engine" >/dev/null || continue
        works "$engine" && { echo "$engine"; return 0; }
        broken+=" $engine is installed, but '$engine info' fails."
    done
    fail "this needs Docker, Podman or buildah.$broken"
}

engine=${1:-$(find_engine)}
base=${2:-}
command -v "$engine" >/dev/null || fail "$engine is not installed; ENGINE may be docker, podman or buildah"

cd "$(dirname "${BASH_SOURCE[0]}")/.."
echo "building the image fdrom with $engine"
# Unless told to keep its layers, buildah compiles the stack again in every build.
export BUILDAH_LAYERS=true
exec "$engine" build -f docker/Dockerfile -t fdrom ${base:+--build-arg "BASE=$base"} .
