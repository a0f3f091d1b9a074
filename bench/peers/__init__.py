"""The other orbit filters. Each `*_ekf` module has `track(workload) -> TimedRun`; the rest prepare their inputs."""
