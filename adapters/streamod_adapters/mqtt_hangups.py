"""Finds the publication that a broker answers by hanging up, which is the only refusal that MQTT 3.1.1 has.

After a lost connection, what was unconfirmed is sent one at a time. A publication that ends connection after connection
by itself is tried in other forms. If the broker takes one, that form is kept; if none, the publication is dropped.
"""

import time
from typing import NamedTuple

from streamod_adapters import Packet

BARRED_S = 60.0
_TRIES_UNCHANGED = 2  # since a connection can also be lost by chance


class Form(NamedTuple):
    escapes_spaces: bool = False  # NATS's MQTT port allows none in a topic
    retains: bool = True

    def applied_to(self, packet: Packet) -> Packet:
        if self.retains and not self.escapes_spaces:
            return packet
        topic = packet.topic.replace(" ", "%20") if self.escapes_spaces else packet.topic
        return Packet(packet.data, topic, packet.retain and self.retains)

    def __str__(self) -> str:
        changes = {"with %20 for a space in its topic": self.escapes_spaces, "without retain": not self.retains}
        return " and ".join(change for change, is_made in changes.items() if is_made)


class Hangups:
    def __init__(self) -> None:
        self.form = Form()  # in which to send the next publication
        self.suspects = 0  # the next so many are sent one at a time
        self.strikes = 0  # the connections that the first of them has ended by itself
        self._settled_form = self.form
        self._barred: dict[str, tuple[int, float]] = {}  # by topic: from what size, and until when

    def is_barred(self, packet: Packet) -> bool:
        """Whether it is like one that was just dropped. To try each of those would hold up all the others."""
        if packet.topic not in self._barred:
            return False
        size_bytes, until_s = self._barred[packet.topic]
        return len(packet.data) >= size_bytes and time.monotonic() < until_s

    def strike(self, packet: Packet) -> None:
        """The broker has hung up with this alone unconfirmed. Choose its next form, or bar it."""
        self.strikes += 1
        forms = self._forms_to_try(packet)
        if self.strikes < len(forms):
            self.form = forms[self.strikes]
        else:
            now_s = time.monotonic()
            self._barred = {topic: bar for topic, bar in self._barred.items() if bar[1] > now_s}
            self._barred[packet.topic] = len(packet.data), now_s + BARRED_S

    def start_over(self) -> None:
        """The hang-ups so far say nothing of the next publication."""
        self.strikes = 0
        self.form = self._settled_form

    def confirmed(self) -> bool:
        """The broker has answered a publication. Returns whether that took a new form."""
        is_new = self.form != self._settled_form
        self._settled_form = self.form
        self.dropped()
        return is_new

    def dropped(self) -> None:
        self.suspects = max(self.suspects - 1, 0)
        self.start_over()

    def _forms_to_try(self, packet: Packet) -> list[Form]:
        usual = self._settled_form
        forms = {usual.applied_to(packet): usual}
        for form in (usual._replace(escapes_spaces=True), usual._replace(retains=False), Form(True, retains=False)):
            forms.setdefault(form.applied_to(packet), form)
        return [usual for _ in range(_TRIES_UNCHANGED - 1)] + list(forms.values())
