#!/usr/bin/env bash
# Start Beam's job server for Flink, fetching its jars with Maven the first time. Needs a JDK, 17 or later.
#
#   deploy/flink/job-server.sh                                  each job gets a mini-cluster in this process
#   deploy/flink/job-server.sh --flink-master localhost:8081    jobs go to that Flink 1.20 cluster
#
# Then add to a heliobeam command: --runner PortableRunner --job_endpoint localhost:8099
#                                  --environment_type LOOPBACK --parallelism 2
# JOB_HOST (localhost), JOB_PORT (8099) and ARTIFACT_PORT (8098) say where it listens. FLINK_CONF_DIR holds
# Flink's settings, and JAVA_OPTS the JVM's.
set -euo pipefail
here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)

loopback=false
[[ ${JOB_HOST:-localhost} != localhost ]] || loopback=true

exec bash "$here/java.sh" "-Dheliobeam.loopback=$loopback" "$here/JobServer.java" \
    --job-host "${JOB_HOST:-localhost}" --job-port "${JOB_PORT:-8099}" \
    --artifact-port "${ARTIFACT_PORT:-8098}" --expansion-port -1 \
    --flink-conf-dir "${FLINK_CONF_DIR:-$here/local}" "$@"
