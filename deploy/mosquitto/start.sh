#!/bin/sh
# Mosquitto wants hashed passwords in a file of its own, so make that from the secret that the service reads too.
set -eu
umask 077
password=$(cat /run/secrets/mqtt-password)
printf 'streamod:%s\n' "${password:?the secret is empty}" >/tmp/passwords
mosquitto_passwd -U /tmp/passwords
exec mosquitto -c /mosquitto/config/mosquitto.conf
