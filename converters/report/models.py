"""The trained models as they stood at the end of the run: tuning (the paper's figure 4), weights and thresholds."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from craniux.engine.block import Array
from craniux.recording.run import Run

from .drawing import BLUE, GREY, ORANGE, RED, Chart, new_figure, short, spread


def model_charts(run: Run) -> Iterator[Chart]:
    if not len(run.blocks):
        return
    standing = run.parameters_at(int(run.blocks[-1]))
    for key, declared in run.declared("models").items():
        if not (model := standing.get(key)):
            continue
        if declared["plot"] == "tuning":
            yield _tuning(run, model, standing.get(f"{key.rpartition('.')[0]}.r2_threshold"))
        elif declared["plot"] == "move-idle-calibration":
            yield _calibration(model)
        elif key == "processing.model" and np.ndim(model.get("weights")) in (1, 2):
            figure, (axes,) = new_figure(2.8)
            _by_feature(run, axes, np.asarray(model["weights"], float), "weight", signed=True)
            yield Chart("Weights", "The decoder's weights at the end of the run.", figure)


def _by_feature(run: Run, axes: Any, values: Array, label: str, signed: bool = False) -> None:
    """By channel and frequency where the values fit the decoder's input, and otherwise by number."""
    stages = [
        part for role in ("acquisition", "processing") for part in run.description(role) if part["kind"] != "processing"
    ]
    channels, frequencies = (stages[-1]["output"][name] for name in ("channels", "frequencies"))
    ticks = spread(range(len(channels)), 8)
    if values.size == len(channels) * len(frequencies) and len(frequencies) > 1:
        limit = np.abs(values).max() or 1.0
        colours = {"cmap": "RdBu_r", "vmin": -limit} if signed else {"vmin": 0}
        image = axes.imshow(values.reshape(len(channels), -1).T, origin="lower", aspect="auto", vmax=limit, **colours)
        rows = spread(range(len(frequencies)), 6)
        axes.set_yticks(rows, [f"{frequencies[each]:g}" for each in rows])
        axes.set_ylabel("frequency (Hz)")
        axes.figure.colorbar(image, ax=axes, label=label)
    else:
        axes.plot(values if values.ndim == 1 or values.shape[1] <= 3 else values.ravel(), ".")
        axes.set(ylabel=label, xlabel="feature")
        if len(values) != len(channels):
            return
    axes.set_xticks(ticks, [short(channels[each], 14) for each in ticks], rotation=45)
    axes.set_xlabel("channel")


def _tuning(run: Run, model: dict[str, Any], threshold: float | None) -> Chart:
    r2, chance = model["r2"], model["shuffled_percentiles"][-1]
    threshold = chance if threshold is None else threshold
    used = r2 > threshold
    figure, (counts, image, directions) = new_figure(3.2, 1, 3)
    counts.hist(r2, 40, color=BLUE)
    counts.axvline(chance, color=ORANGE, label="95% of shuffled")
    counts.axvline(threshold, color=RED, linestyle="--", label="threshold")
    counts.set(xlabel="R²", ylabel="features")
    counts.legend()
    _by_feature(run, image, r2, "R²")
    vectors = model["tuning"] * (r2 / np.maximum(np.linalg.norm(model["tuning"], axis=1), 1e-30))[:, None]
    plane = vectors[:, :2] if vectors.shape[1] > 1 else np.column_stack([np.zeros(len(r2)), vectors])
    for chosen, colour in ((~used, GREY), (used, RED)):
        spokes = np.stack([np.zeros_like(plane[chosen]), plane[chosen]], axis=1).reshape(-1, 2)
        directions.plot(*spokes.T, color=colour, linewidth=0.5)
    directions.set(aspect="equal", adjustable="datalim", xlabel="x", ylabel="y", title="preferred directions, times R²")
    caption = f"{used.sum()} of {len(r2)} features are above the threshold of {threshold:.3g}, and are drawn in red."
    return Chart("Tuning", caption, figure)


def _calibration(model: dict[str, Any]) -> Chart:
    figure, (axes,) = new_figure(2.6)
    for name, colour in (("idle", BLUE), ("move", RED)):
        axes.stairs(model[name], model["edges"], fill=True, alpha=0.5, color=colour, label=name)
        axes.axvline(model[f"{name}_threshold"], color=colour, linestyle="--")
    axes.set(xlabel="averaged probability of movement", ylabel="windows")
    axes.legend()
    return Chart("Calibration", "The decoder's output under each cue. Dashed: the proposed thresholds.", figure)
