#!/bin/sh
# Starts a server with nats.conf. Usage: start.sh NAME PEER..., where a peer is another server's HOST:PORT for routes.
set -eu
secrets=${SECRETS:-/run/secrets}
own=$(cat "$secrets/nats-password")
station=$(cat "$secrets/station-password")
route=$(cat "$secrets/route-password")
: "${own:?the secret is empty}" "${station:?the secret is empty}" "${route:?the secret is empty}"

name=$1 routes=""
shift
for peer; do routes="$routes \"nats://route:$route@$peer\","; done

# The server reads a variable as a part of its config, so text must be quoted.
export NATS_NAME="\"$name\"" NATS_ROUTES="[$routes]" NATS_STORE="\"${STORE:-/data}\""
export NATS_CLIENTS="\"${CLIENTS:-0.0.0.0:4222}\"" NATS_MQTT="\"${MQTT:-0.0.0.0:1883}\""
export NATS_SERVERS="\"${SERVERS:-0.0.0.0:6222}\""
export NATS_PASSWORD="\"$own\"" NATS_STATION_PASSWORD="\"$station\"" NATS_ROUTE_PASSWORD="\"$route\""
exec nats-server --config "$(dirname "$0")/nats.conf"
