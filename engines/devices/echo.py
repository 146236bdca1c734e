"""The second half of the latency test. The `latency-probe` stage is the first."""

from craniux import Application, Block, Param, Signal


class Echo(Application):
    """Sends every device a command whenever the sine wave of a `latency-probe` stage has crossed zero."""

    variable = Param("latency-probe.positive", "The probe's output.")
    high = Param("1", "The command after the wave has gone up.")
    low = Param("0", "The command after it has gone down.")

    def preflight(self, signal: Signal) -> None:
        self.positive: bool | None = None

    def process(self, block: Block) -> None:
        positive = block.get(self.variable)
        if positive is not None and self.positive is not None and positive != self.positive:
            for device in self.device_ids:
                self.command(device, self.high if positive else self.low)
        self.positive = positive
