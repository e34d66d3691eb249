# A Flink session cluster on one machine, with a pool of Python workers beside its task manager.
#
#   docker compose --file deploy/flink/compose.yaml up --build
#   deploy/flink/job-server.sh --flink-master localhost:8081
#   heliobeam run ... --runner PortableRunner --job_endpoint localhost:8099 --parallelism 2 \
#       --environment_type EXTERNAL --environment_config localhost:50000
#
# The workers see buckets, and the folder $DATA under the same absolute path as the host does.
name: heliobeam

x-flink: &flink
  image: flink:1.20-java17
  environment:
    FLINK_PROPERTIES: |
      jobmanager.rpc.address: jobmanager
      taskmanager.numberOfTaskSlots: 2
      taskmanager.memory.process.size: 4g
      taskmanager.memory.task.off-heap.size: 512m
      taskmanager.memory.jvm-metaspace.size: 512m
      taskmanager.load-balance.mode: SLOTS
      heartbeat.interval: 2 s
      heartbeat.timeout: 25 s
      restart-strategy.type: exponential-delay
      restart-strategy.exponential-delay.attempts-before-reset-backoff: 10
      restart-strategy.exponential-delay.reset-backoff-threshold: 10 min

services:
  jobmanager:
    <<: *flink
    command: jobmanager
    ports:
      - 127.0.0.1:8081:8081

  taskmanager:
    <<: *flink
    command: taskmanager
    depends_on: [jobmanager]

  # Beam's workers call the task manager on localhost. On Kubernetes, put the two in one pod.
  workers:
    build:
      context: ../..
      dockerfile: deploy/Dockerfile
    command: --worker_pool
    network_mode: service:taskmanager
    volumes:
      - ${DATA:-/tmp/heliobeam}:${DATA:-/tmp/heliobeam}
