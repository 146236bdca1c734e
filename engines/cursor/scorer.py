"""Scores a decoded velocity against the recorded one."""

from typing import Any

import numpy as np

from craniux import Array, Block, CraniuxError, Scorer, Signal


class Kinematics(Scorer):
    """`correlation` and `r2` of the control signal and the recording's `velocity`, for each dimension."""

    def preflight(self, signal: Signal) -> None:
        self.decoded: list[Array] = []
        self.recorded: list[Array] = []

    def score(self, block: Block, labels: dict[str, Any], outputs: dict[str, Any]) -> None:
        control = outputs["processing.control"]
        velocity = np.ravel(labels.get("velocity", ()))[: len(control)]
        if len(velocity) < len(control):
            raise CraniuxError(f"The test recording has no `velocity` in {len(control)} dimensions to score against.")
        if np.isfinite(velocity).all():
            self.decoded.append(control)
            self.recorded.append(velocity)

    def results(self) -> dict[str, Any]:
        if not self.recorded:
            raise CraniuxError("The test recording has no finite `velocity` to score against.")
        correlation: list[float | None] = []
        r2: list[float | None] = []
        for decoded, recorded in zip(np.transpose(self.decoded), np.transpose(self.recorded), strict=True):
            varies = np.ptp(recorded) > 0
            correlation.append(float(np.corrcoef(decoded, recorded)[0, 1]) if varies and np.ptp(decoded) else None)
            r2.append(float(1 - np.mean((decoded - recorded) ** 2) / recorded.var()) if varies else None)
        return {"correlation": correlation, "r2": r2, "blocks": len(self.recorded)}
