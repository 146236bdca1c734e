"""An implant's telemeter on a serial port. It speaks our own protocol, and has met only its emulator."""

import time

from craniux import LiveSource, Output, Param, Signal

from .packets import PACKET_SAMPLES, PACKET_SECONDS, POWER_RATE, READ, SEQUENCES, SIGNAL, Packet, PacketReader
from .ports import PORT_HELP, check_port, find_port, open_port


class Telemeter(LiveSource):
    """A packet every 400 ms: two leads at 200 Hz, and their power at 5 Hz.

    The telemeter holds one packet, and overwrites it with the next. One that was missed is recorded as a gap.
    """

    port = Param("", PORT_HELP)
    power = Output("Each lead's power from 4 to 36 Hz.", unit="µV²", axes=["sample", "channel"], rate=POWER_RATE)

    decoder = "home-grasp"
    """For `craniux home`: the session whose stages and decoder go with this input."""

    def plugged_in(self) -> bool:
        return bool(find_port(self.port))

    def preflight(self) -> Signal:
        check_port(self.port)
        return SIGNAL

    def open(self) -> None:
        self._line = open_port(self.port, "telemeter", timeout=0.2)
        self._reader = PacketReader()
        self._last: tuple[int, float] | None = None

    def knows_its_losses(self) -> bool:
        return True

    def receive(self) -> None:
        # Asking twice does no harm, so a request or an answer that was lost needs no special case.
        self._line.write(READ)
        for packet in self._reader.feed(self._line.read(self._reader.missing)):
            if not self._last or packet.sequence != self._last[0]:
                self.push(packet.counts, self._missed_before(packet) * PACKET_SAMPLES, power=packet.power)
                self._last = (packet.sequence, time.monotonic())

    def _missed_before(self, packet: Packet) -> int:
        if not self._last:
            return 0
        by_number = (packet.sequence - self._last[0] - 1) % SEQUENCES
        by_clock = round((time.monotonic() - self._last[1]) / PACKET_SECONDS) - 1
        # A telemeter that was switched off and on counts from zero again.
        return max(1, by_clock) if by_number > 2 * by_clock + 25 else by_number

    def close(self) -> None:
        self._line.close()
