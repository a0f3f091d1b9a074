"""The service on several machines, which share their work and state through NATS JetStream. See docs/cluster.md."""
