# Flink's settings for a mini-cluster inside the job server. It listens on loopback only.
jobmanager.bind-host: localhost
jobmanager.rpc.address: localhost
taskmanager.bind-host: localhost
taskmanager.host: localhost
rest.address: localhost
rest.bind-address: localhost
rest.bind-port: 0
# A job that fails starts again by itself. This goes with the job to a cluster too.
restart-strategy.type: exponential-delay
restart-strategy.exponential-delay.attempts-before-reset-backoff: 10
restart-strategy.exponential-delay.reset-backoff-threshold: 10 min
