"""What a stage puts out: traces, or the newest row of a spectrum."""

from typing import Any

import numpy as np

from craniux.messages.views import View

from ..panel import Panel
from .outputs import SteadyRange, band_edges, channel_map
from .trace_view import TraceView


class StagePanel(Panel):
    def build(self) -> None:
        assert self.output_signal
        signal, self._range = self.output_signal, SteadyRange()
        self._power = "²" in signal.unit
        if signal.frequencies:
            value = ("Power", f"dB re 1 {signal.unit}") if self._power else ("Value", signal.unit or "no unit")
            self.view: Any = channel_map("Newest output", signal, value, diverging=signal.unit == "z")
        else:
            self.view = TraceView(signal.replace(scale=(1.0,)), filtered=False)
        self.add(self.view)

    def take(self, fresh: dict[str, Any], view: View) -> None:
        if isinstance(self.view, TraceView) and (rows := view.get("stages", {}).get(self.part["id"])):
            self.view.add(rows["rows"], rows["first"], rows["step"])

    def draw(self) -> None:
        assert self.output_signal
        if isinstance(self.view, TraceView):
            self.view.draw()
        elif (row := self.outputs.get("")) is not None and np.shape(row) == self.output_signal.shape:
            shown = 10 * np.log10(np.where(row > 0, row, np.nan)) if self._power else row
            levels = (-4.0, 4.0) if self.output_signal.unit == "z" else self._range.fit(shown)
            self.view.show_values(shown, levels, x=band_edges(self.output_signal.frequencies))
