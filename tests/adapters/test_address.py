import pytest

from streamod_adapters import Address, AddressError, adapter_for
from streamod_adapters.security import is_loopback


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-", Address("file", "-")),
        ("out/a#1.bin?encoding=msgpack", Address("file", "out/a#1.bin", encoding="msgpack")),
        ("fixes?.txt?object=A%26B", Address("file", "fixes?.txt", object="A&B")),
        ("udp://:1?object=A&observer=B", Address("udp", port=1, object="A", observer="B")),
        ("tcp://:7000", Address("tcp", host="127.0.0.1", port=7000)),
        ("UDP://[::1]:7000?encoding=msgpack", Address("udp", host="::1", port=7000, encoding="msgpack")),
        ("mqtts://me:p%40ss@broker/a/b", Address("mqtts", "/a/b", "broker", username="me", password="p@ss")),
    ],
)
def test_parsing(text, expected):
    assert Address.parse(text) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("tcp://me:secret@host:port", "port up to 65535"),
        ("tcp://me:secret@host:1?encodng=msgpack", "only option"),
        ("mqtt://me:secret@host/a/#", "cannot hold #"),
        ("tcp://host:1?token=secret", "only option"),
        ("mqtt://me:1/secret@host", "write / as %2F"),
        ("http://me:secret@host:1", "unknown scheme.*mqtt"),
        ("tcp://host", "expected tcp://host:port"),
    ],
)
def test_a_mistake_is_explained_without_the_password(text, cause):
    with pytest.raises(AddressError, match=cause) as failure:
        address = Address.parse(text)
        adapter_for(address)
        address.endpoint()
    assert "secret" not in str(failure.value)


def test_loopback_is_told_from_every_interface():
    assert [is_loopback(host) for host in ("localhost", "127.0.0.2", "0.0.0.0", "::")] == [True, True, False, False]
