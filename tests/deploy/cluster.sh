#!/usr/bin/env bash
# What `make test-cluster` runs: tests/deploy/cluster.sh PYTHON [PYTEST_OPTION...]
#
# It fetches Flink and SeaweedFS, and then runs the tests in namespaces of their own, with no route out. When
# pytest ends, however it does, the kernel ends every process in them and removes their network.
# HELIOBEAM_TEST_HOSTS=loopback asks for the fallback, which is processes on this machine's loopback.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/../.."
python=$1
shift

bash deploy/flink/java.sh --version >/dev/null

seaweedfs=$PWD/build/seaweedfs
if [[ ! -x $seaweedfs/bin/weed ]]; then
    if ! command -v micromamba >/dev/null; then
        echo "The cluster's S3 server is SeaweedFS from conda-forge, and installing it needs micromamba on PATH." >&2
        echo "Install micromamba, or put SeaweedFS's program at $seaweedfs/bin/weed." >&2
        exit 1
    fi
    echo "Installing SeaweedFS with micromamba" >&2
    micromamba create --quiet --yes --prefix "$seaweedfs" --override-channels -c conda-forge 'seaweedfs>=4.18' >&2
fi
export PATH=$seaweedfs/bin:$PATH:/usr/sbin:/sbin OMP_NUM_THREADS=1

private=(unshare --net --mount --pid --fork --kill-child --mount-proc)
((EUID == 0)) || private+=(--map-root-user)
trial='ip link add br0 type bridge && ip link add v0 type veth peer name v1 && nsenter --version'
if [[ ${HELIOBEAM_TEST_HOSTS:-} != loopback ]] && "${private[@]}" sh -c "$trial" &>/dev/null; then
    # The shell stays as the first process, to reap orphans.
    HELIOBEAM_TEST_HOSTS=namespaces exec "${private[@]}" sh -c '"$@"; exit $?' - \
        "$python" -m pytest tests/deploy/test_cluster.py "$@"
fi
echo "No network namespaces here: the hosts are processes on loopback that share a disk, and a cut-off is SIGSTOP." >&2
HELIOBEAM_TEST_HOSTS=loopback exec "$python" -m pytest tests/deploy/test_cluster.py "$@"
