# Three NATS servers and three workers on one host, to try out and to copy from. docs/cluster.md has the steps.
name: streamod-cluster

x-confined: &confined
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging: { driver: local } # it rotates

x-server: &server
  <<: *confined
  image: nats:2.15-alpine
  entrypoint: [sh, /etc/cluster/start.sh]
  secrets: [nats-password, station-password, route-password]
  networks: { default: { aliases: [nats] } } # one name for all three, so that a client finds any that is up
  stop_grace_period: 60s

x-client: &client
  <<: *confined
  build: { context: ../.., dockerfile: deploy/Dockerfile }
  secrets: [nats-password, http-token]
  environment:
    STREAMOD_NATS_PASSWORD_FILE: /run/secrets/nats-password
    STREAMOD_MQTT_PASSWORD_FILE: /run/secrets/nats-password
    STREAMOD_HTTP_TOKEN_FILE: /run/secrets/http-token
  init: true

services:
  nats-1:
    <<: *server
    command: [nats-1, "nats-2:6222", "nats-3:6222"]
    volumes: [".:/etc/cluster:ro", "nats-1:/data"]
    ports: ["127.0.0.1:4222:4222", "127.0.0.1:1883:1883"]
  nats-2:
    <<: *server
    command: [nats-2, "nats-1:6222", "nats-3:6222"]
    volumes: [".:/etc/cluster:ro", "nats-2:/data"]
    ports: ["127.0.0.1:4223:4222", "127.0.0.1:1884:1883"]
  nats-3:
    <<: *server
    command: [nats-3, "nats-1:6222", "nats-2:6222"]
    volumes: [".:/etc/cluster:ro", "nats-3:/data"]
    ports: ["127.0.0.1:4224:4222", "127.0.0.1:1885:1883"]

  prepare:
    <<: *client
    command: [cluster, prepare, "nats://streamod@nats/fleet"]
    depends_on: [nats-1, nats-2, nats-3]
    restart: on-failure

  worker:
    <<: *client
    command:
      - cluster
      - work
      - nats://streamod@nats/fleet
      - --config=/etc/streamod/config.toml
      - --mqtt=mqtt://streamod@nats/streamod
      - --http=0.0.0.0:8080
      - --log-format=json
    volumes: ["../config:/etc/streamod:ro"]
    depends_on: { prepare: { condition: service_completed_successfully } }
    deploy: { replicas: 3 }
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8080/readyz', timeout=4)"]
      interval: 15s
      timeout: 5s
      start_period: 5m # a processor unlike the builder's compiles the kernels again
    stop_grace_period: 90s

secrets:
  nats-password: { file: ../secrets/nats-password }
  station-password: { file: ../secrets/station-password }
  route-password: { file: ../secrets/route-password }
  http-token: { file: ../secrets/http-token }

volumes:
  nats-1:
  nats-2:
  nats-3:
