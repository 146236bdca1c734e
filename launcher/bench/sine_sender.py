"""The outside process of the latency test. It is the amplifier and the device, so Craniux does not time itself."""

import socket
import time
from typing import Any

import numpy as np

from craniux import wire
from craniux.transport import child

RATE, BLOCK_SIZE, WAVE_HZ = 1200, 40, 10


def measure(device: socket.socket, source: tuple[str, int], channels: int, crossings: int) -> dict[str, Any]:
    """Channel 1 is the wave. Channel 2 is the device's output, as if it were wired back."""
    noise = np.random.default_rng(0).normal(0, 50, (RATE, channels)).astype("<f4")
    started = time.perf_counter()
    # For the wave going down, and up: when it last did so, and when that block was sent.
    unanswered: dict[bool, tuple[float, float]] = {}
    latencies: list[float] = []
    added: list[float] = []
    output, positive, first = 0.0, True, 0
    while len(latencies) < crossings and first < 2 * RATE * (crossings / WAVE_HZ + 5):
        samples = first + np.arange(BLOCK_SIZE)
        rows = noise[samples % RATE]
        # The phase spreads the crossings evenly about the middle of a block.
        rows[:, 0] = 100 * np.sin(2 * np.pi * WAVE_HZ * (samples + 10.5) / RATE)
        rows[:, 1] = output
        while (remaining := started + samples[-1] / RATE - time.perf_counter()) > 0:
            device.settimeout(remaining)
            try:
                command = device.recv(64)
            except TimeoutError:
                break
            now = time.perf_counter()
            if command in (b"0", b"1"):
                output = float(command)
                rows[samples >= (now - started) * RATE, 1] = output
                if crossing := unanswered.pop(command == b"1", None):
                    latencies.append(now - crossing[0])
                    added.append(now - crossing[1])
        if positive != (rows[-1, 0] > 0):
            positive = not positive
            after = samples[np.argmax((rows[:, 0] > 0) == positive)]
            unanswered[positive] = (started + (after - 0.5) / RATE, time.perf_counter())
        device.sendto(rows.tobytes(), source)
        first += BLOCK_SIZE
    return {"latency": 1000 * np.array(latencies), "added": 1000 * np.array(added)}


def main() -> None:
    requests, answers = child.take_pipes()
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as device:
        device.bind((wire.unpack(wire.read_frame(requests) or b"")["address"], 0))
        wire.write_frame(answers, wire.pack(device.getsockname()[1]))
        if frame := wire.read_frame(requests):
            request = wire.unpack(frame)
            wire.write_frame(answers, wire.pack(measure(device, tuple(request.pop("source")), **request)))


if __name__ == "__main__":
    main()
