"""Framed samples from a microcontroller."""

from contextlib import suppress
from typing import Any

from craniux import Amplifier, CraniuxError, Param, Signal
from craniux.errors import listing, require

from .framing import CHECKSUMS, Framer
from .packets import PacketSource

_WAIT_SECONDS = 0.1


class SerialSource(PacketSource):
    """Frames on a serial port: sync bytes, a header, samples, a trailer and a checksum. It skips noise."""

    port = Param("", "The port, such as COM3 or /dev/ttyACM0.")
    baud = Param(115_200, "Bits a second.", minimum=50, maximum=20_000_000)
    sync = Param("A55A", "The bytes that begin a frame, in hexadecimal.")
    checksum = Param("none", "Of all after the sync bytes. crc16 is CCITT, from FFFF.", choices=[*CHECKSUMS])
    sample_type = Param("int16", "The type of a value.", choices=PacketSource.sample_type.choices)
    packet_samples = Param(1, "Samples in a frame.", minimum=1, maximum=4096)
    start_command = Param("", "Text that makes the device send.")
    stop_command = Param("", "Text that makes it stop.")

    @classmethod
    def find_amplifiers(cls) -> list[Amplifier]:
        return [
            Amplifier(f"Serial port {port.device}: {port.description}".removesuffix(": n/a"), {"port": port.device})
            for port in sorted(require("serial.tools.list_ports", "serial").comports())
        ]

    def preflight(self) -> Signal:
        signal = super().preflight()
        self._serial = require("serial", "serial")
        self._sync = b""
        with suppress(ValueError):
            self._sync = bytes.fromhex(self.sync.casefold().replace("0x", ""))
        if not self._sync:
            raise CraniuxError(f"'{self.sync}' is not bytes in hexadecimal, such as A55A.", "sync")
        self._open_port().close()
        return signal

    def _open_port(self) -> Any:
        try:
            if not self.port:
                raise ValueError("none is given")
            return self._serial.Serial(self.port, self.baud, timeout=_WAIT_SECONDS, write_timeout=1, exclusive=True)
        except (OSError, ValueError) as error:
            ports = [each.device for each in require("serial.tools.list_ports", "serial").comports()]
            raise CraniuxError(
                f"Cannot open the serial port ({error}). Plug the device in, and close other programs that use it. "
                f"This host has: {listing(ports) or 'no ports'}.",
                "port",
            ) from error

    def open(self) -> None:
        self._line = self._open_port()
        self._line.write(self.start_command.encode())
        self._framer = Framer(self._sync, self.packet_bytes(self.packet_samples), self.checksum, self._order == "big")
        self._sequencer, self._began = self._new_sequencer(), False

    def receive(self) -> None:
        content = self._line.read(max(1, self._line.in_waiting))
        if content:
            self.explain_silence("Bytes come, but no frame fits. Check baud, sync, channels, sample_type and checksum.")
        elif not self._began:
            # Many boards restart when their port is opened, and miss what is sent first.
            self._line.write(self.start_command.encode())
        for packet, skipped in self._framer.feed(content):
            # The port was opened in the middle of a frame, which is no loss.
            skipped *= self._began
            self._began = True
            self._counts["noise_bytes"] += skipped
            frames = max(1, round(skipped / self._framer.frame_bytes)) if skipped else 0
            self._counts["lost"] += frames * (self.counter_type == "none")
            self.take_packet(packet, frames * self.packet_samples)

    def _packet_counts(self) -> dict[str, int]:
        return {name: self._counts[name] for name in ("received", "lost", "doubled", "restarts", "noise_bytes")}

    def close(self) -> None:
        with suppress(OSError):
            self._line.write(self.stop_command.encode())
        self._line.close()
