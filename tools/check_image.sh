#!/usr/bin/env bash
# Builds the image, and runs both levels in it as an unknown uid, with read-only input and no network.
#   tools/check_image.sh SCRATCH [docker|buildah]
# buildah needs neither a daemon nor a registry: as root, with Debian's buildah and mmdebstrap, it
# makes a Debian base from the system's apt sources.
set -euo pipefail
mkdir -p "${1:?usage: check_image.sh SCRATCH [docker|buildah]}"
scratch=$(realpath "$1") builder=${2:-docker}
cd "$(dirname "$0")/.."
secret=()
if [ -n "${PIP_CERT:-}" ]; then secret=(--secret "id=ca,src=$PIP_CERT"); fi

if [ "$builder" = docker ]; then
  docker build "${secret[@]}" -t bids_hrf .
  size=$(docker image inspect -f '{{.Size}}' bids_hrf)
  inside() { docker run --rm --network none --user 12345:12345 -e HOME=/ "${mounts[@]}" --entrypoint "$1" bids_hrf "${@:2}"; }
else
  export BUILDAH_ISOLATION=chroot
  store=(buildah --storage-driver vfs --root "$scratch/store" --runroot "$scratch/run")
  if [ ! -f "$scratch/base.tar" ]; then
    mmdebstrap --variant=apt --include=python3,python3-venv,ca-certificates bookworm \
      "$scratch/base.tar" /etc/apt/sources.list.d/debian.sources
  fi
  base=$("${store[@]}" from scratch)
  "${store[@]}" add -q "$base" "$scratch/base.tar" /
  "${store[@]}" commit -q --rm "$base" bids_hrf-base
  "${store[@]}" build -q --pull-never "${secret[@]}" --build-arg BASE=localhost/bids_hrf-base -t bids_hrf .
  container=$("${store[@]}" from --pull-never localhost/bids_hrf)
  trap '"${store[@]}" rm "$container" >/dev/null' EXIT
  size=$(du -sb "$("${store[@]}" mount "$container")" | cut -f1)
  inside() { unshare -n "${store[@]}" run --user 12345:12345 -e HOME=/ "${mounts[@]}" "$container" -- "$@"; }
fi

rm -rf "$scratch/data" "$scratch/out"
mkdir -m 777 "$scratch/data" "$scratch/out"
mounts=(-v "$scratch/data:/data")
inside python3 -c 'from bids_hrf.simulate import simulate_study; simulate_study("/data", 4)'
mounts=(-v "$scratch/data:/data:ro" -v "$scratch/out:/out")
inside /opt/venv/bin/bids_hrf /data /out participant
inside /opt/venv/bin/bids_hrf /data /out group
test -s "$scratch/out/sub-04.html" && test "$(stat -c %u "$scratch/out/group.html")" = 12345
inside python3 -c "$(cat tools/raw_heads.py)" /out/raw
inside /opt/venv/bin/bids_hrf /out/raw /out/aligned participant
inside /opt/venv/bin/bids_hrf /out/raw /out/aligned group
test -s "$scratch/out/aligned/group/task-t_space-MNI152NLin2009aSym_desc-brain_mask.nii.gz"
echo "Both levels ran in the image, on preprocessed and raw data. It holds $((size / 1000000)) MB."
