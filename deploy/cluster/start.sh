#!/bin/sh
# Starts a server with nats.conf. Usage: start.sh NAME PEER..., where a peer is the HOST:PORT of each server's routes.
set -eu
secret() { cat "${SECRETS:-/run/secrets}/$1"; }

name=$1 routes=""
shift
for peer; do routes="$routes \"nats://route:$(secret route-password)@$peer\","; done

# The server reads a variable as a part of its config, so text must be quoted.
export NATS_NAME="\"$name\"" NATS_ROUTES="[$routes]" NATS_STORE="\"${STORE:-/data}\""
export NATS_CLIENTS="\"${CLIENTS:-0.0.0.0:4222}\"" NATS_MQTT="\"${MQTT:-0.0.0.0:1883}\""
export NATS_SERVERS="\"${SERVERS:-0.0.0.0:6222}\""
NATS_PASSWORD="\"$(secret nats-password)\""
NATS_STATION_PASSWORD="\"$(secret station-password)\""
NATS_ROUTE_PASSWORD="\"$(secret route-password)\""
export NATS_PASSWORD NATS_STATION_PASSWORD NATS_ROUTE_PASSWORD
exec nats-server --config "$(dirname "$0")/nats.conf"
