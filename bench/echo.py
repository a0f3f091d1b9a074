"""`python -m bench.echo PORT`: an MQTT client that only sends each message back, as the floor for latency."""

import asyncio
import socket
import sys

import aiomqtt

NO_DELAY = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]


async def echo(port: int) -> None:
    version = aiomqtt.ProtocolVersion.V5
    async with aiomqtt.Client("127.0.0.1", port, protocol=version, socket_options=NO_DELAY) as client:
        await client.subscribe("echo/measurements/#", qos=1)
        print("ready", flush=True)
        async for message in client.messages:
            await client.publish("echo/estimate/A", message.payload, qos=1)


if __name__ == "__main__":
    asyncio.run(echo(int(sys.argv[1])))
