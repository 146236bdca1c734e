"""The classes that a researcher subclasses."""

import json
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from craniux.engine.block import Array, Block
from craniux.engine.component import Component
from craniux.engine.declarations import Output, Param
from craniux.engine.framework_side import framework_side
from craniux.engine.media import MOST_MEGABYTES_EACH, check_media
from craniux.scene import Shape, Stimulus
from craniux.signals import Signal

# After the name of a source's stream, this names the output with the time of each of its rows.
TIMES = "_times"
ROLES = ("acquisition", "processing", "application")


def _limit(help: str, least: float = 5, most: float = 1e12) -> Param[float | None]:
    """The range refuses a limit that was meant in V, mV or nV."""
    return Param(
        None, f"{help}; by default as for its kind.", unit="µV", minimum=least, maximum=most, kind=float | None
    )


def _plain_stimulus(stimulus: Stimulus) -> dict[str, Any]:
    return {**vars(stimulus), "sound": str(stimulus.sound)}


class Acquisition(Component):
    """A source that makes samples when asked, such as a simulator or a file. The framework paces it."""

    kind = "acquisition"
    has_signal: ClassVar[bool] = True
    """False for a source of markers alone, which can only be a further source."""

    exclude: Param[list[str]] = Param(
        [], "Channels to leave out of processing. They are still recorded.", kind=list[str], live=True
    )
    rename_channels: Param[list[str]] = Param(
        [], "New names, as in ch1=C3, ch2=C4; or one for every channel, in order. The run keeps both.", kind=list[str]
    )
    channel_positions: Param[dict[str, list[float]]] = Param(
        {},
        "[x, y, z] by new name, toward the right ear, the nose and the top. A 10-10 name needs none.",
        kind=dict[str, list[float]],
    )
    further_sources: Param[dict[str, dict[str, Any]]] = Param(
        {},
        "Sources beside this one, each a name with an `engine` and its parameters.",
        kind=dict[str, dict[str, Any]],
    )
    electrode_kind = Param(
        "auto",
        "Which limits the channels are judged by. `other` has none in µV, and `none` judges nothing.",
        choices=["auto", "eeg", "ecog", "voltage", "broadband", "counts", "other", "none"],
    )
    trusted_channels: Param[list[str]] = Param(
        [], "Channels that are used without being judged.", kind=list[str], live=True
    )
    compare_with_training = Param(True, "Judge the channels by their levels in training too.", live=True)
    quiet_microvolts = _limit("Below this RMS a channel is too quiet", 0.001, 100)
    loud_microvolts = _limit("Above this RMS it is too loud")
    mains_microvolts = _limit("Above this RMS of mains it is unusable")
    pop_microvolts = _limit("The smallest jump that is a pop")

    def preflight(self) -> Signal:
        """Set up the state and describe the samples, or raise `CraniuxError`."""
        raise NotImplementedError(f"{type(self).__name__} needs a preflight method that returns a Signal.")

    def read(self, block: Block) -> Array | None:
        """The next `block.samples` x channels, fewer for the last block, and then None.

        The block holds the last feedback and the stimulus onsets. Append the source's own to `block.markers`.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a read method that returns samples x channels.")

    def close(self) -> None:
        """Release files and connections."""

    def add_output(self, name: str, output: Output) -> None:
        """In preflight: declare an output that depends on the hardware or the file. A stream gets `NAME_times` too."""
        times = Output(f"When each row of {name} was taken, on the clock of the main samples.", unit="s", plot="")
        times.rate, times.send = output.rate, output.send
        added = {name: output, name + TIMES: times} if output.rate else {name: output}
        vars(self)["declared_outputs"] = {**self.declared_outputs, **added}

    def set_output(self, name: str, value: Any, times: Array | None = None) -> None:
        """Give such an output its value for this block. A stream's `times` are in seconds, as `block.time` is."""
        produced = framework_side(self).produced
        produced[name] = value
        if times is not None:
            produced[name + TIMES] = times


class Stage(Component):
    """A streaming transform. Its rows must not depend on how the input is cut into blocks."""

    kind = "stage"

    record = Param(False, "Record what this stage puts out, under its id.")

    def preflight(self, signal: Signal) -> Signal:
        """Set up the state and describe the output, or raise `CraniuxError`."""
        return signal

    def process(self, block: Block) -> Array:
        """The rows that `block.signal` gives: any number, also none. Leave `block.signal` as it is."""
        raise NotImplementedError(f"{type(self).__name__} needs a process method that returns an array.")


class Processing(Component):
    """A decoder: it turns `block.features` or `block.signal` into `self.control`."""

    kind = "processing"

    control = Output("The control signal. A block that sets none repeats the last.", axes=["dimension"])

    def preflight(self, signal: Signal) -> Signal:
        """Set up the state and describe the control signal, or raise `CraniuxError`."""
        return signal.control("x", "y")

    def process(self, block: Block) -> None:
        """Set `self.control`, and any other outputs, for this block."""
        raise NotImplementedError(f"{type(self).__name__} needs a process method that sets self.control.")

    def cut_short(self, action: str) -> None:
        """The experimenter leaves the step that called this action. Stop any gathering that it began."""

    def needed_electrodes(self) -> Collection[str]:
        """The source's channels without which blocks are invalid. Return none to deal with `bad_channels` yourself."""
        return self.input_signal.electrodes


class Application(Component):
    """A task: it turns `block.control` into a scene and commands. Its outputs are the next block's feedback."""

    kind = "application"

    device_ids: tuple[str, ...] = ()
    """The devices that the session gives this application."""

    def preflight(self, signal: Signal) -> None:
        """Set up the state for a control signal with `signal.channels`, or raise `CraniuxError`."""

    def process(self, block: Block) -> None:
        """Move the task on by one block: set outputs, give commands, present stimuli and end trials."""
        raise NotImplementedError(f"{type(self).__name__} needs a process method.")

    def scene(self) -> list[Shape]:
        """What the subject sees now. It is called only while a display is open, so it must change nothing."""
        return []

    def devices_stopped(self) -> None:
        """The devices were sent their safe command: after an invalid block, a stall, a suspend or a restart."""

    def task_resumed(self) -> None:
        """Blocks went by without `process`, in a wait or while the subject saw nothing. Start the trial again.

        `block.time` has gone on meanwhile, so set anew any deadline that rests on it.
        """

    def cut_short(self, action: str) -> None:
        """The experimenter has pressed Next while this action of yours runs. End it, or the step waits for it."""

    def command(self, device: str, text: str) -> None:
        """Have a device sent a command. Every command is recorded; that of an invalid block is not sent."""
        framework_side(self).activity.commands.append([device, text])

    def set_alarm(self, text: str) -> None:
        """Show this among the session's alarms, until it is called with no text."""
        framework_side(self).activity.alarm = text

    def preload(self, *files: str | Path) -> None:
        """In preflight: have every display fetch these pictures and sounds, which scenes and stimuli name as here.

        They are PNG, JPEG, GIF or BMP, and WAV of 8 or 16 bits. A relative path starts at the engine's own file.
        """
        media = framework_side(self).media
        for file in map(str, files):
            media[file] = content = self.read_file(file, MOST_MEGABYTES_EACH)
            check_media(file, content, sum(map(len, media.values())))

    def present(self, stimuli: Iterable[Stimulus]) -> int:
        """Schedule stimuli, to start once earlier schedules have ended. Returns the schedule's number.

        Each marker that comes back holds that number as `data["schedule"]`, and its place as `data["item"]`.
        """
        activity = framework_side(self).activity
        number = activity.schedule_count = activity.schedule_count + 1
        activity.schedules.append({"schedule": number, "stimuli": [_plain_stimulus(each) for each in stimuli]})
        return number

    def cancel_stimuli(self) -> None:
        """Drop the stimuli that have not begun."""
        framework_side(self).activity.schedules.append({"cancel": True})

    def end_trial(self, **outcome: Any) -> None:
        """Count a trial for the protocol, and add a row to the run's table of trials.

        Give `first_block` if the trial did not start where the one before ended.
        """
        framework_side(self).activity.trials += 1
        self.event(json.dumps(outcome, ensure_ascii=False, default=lambda value: np.asarray(value).tolist()), "trial")


class Device(Component):
    """Hardware that takes commands. The framework calls it on a thread of its own, and reopens it after an error."""

    kind = "device"

    safe_command = Param("stop", "Sent at the start, and on a fault, stall, invalid block, suspend or stop.")
    heartbeat_command = Param("alive", "Sent regularly, so that the hardware can notice a dead host.")
    heartbeat_seconds = Param(0.0, "Time between heartbeats; 0 for none.", unit="s", minimum=0)

    confirms_commands: ClassVar[bool] = False
    """Whether `send` returns only once the hardware has confirmed. If not, each safe command is repeated."""
    standing_in = False
    """Whether another process has opened it to stop it. A frozen application may then still hold its port."""

    def open(self) -> None:
        """Connect, or raise."""

    def seconds_to_boot(self) -> float:
        """How long the hardware is deaf after `open`. Commands wait for that."""
        return 0.0

    def why_unheard(self) -> str:
        """What shows that nobody gets the commands; empty if nothing does. It is asked often, so it must not wait."""
        return ""

    def send(self, command: str) -> None:
        """Give the hardware one command, or raise."""
        raise NotImplementedError(f"{type(self).__name__} needs a send method.")

    def close(self) -> None:
        """Disconnect. It is also called after a failed `open`."""


class Scorer(Component):
    """For `craniux evaluate`: it makes labels of a recording's events, and scores what the engines put out.

    Its `results` are the metrics.
    """

    kind = "scorer"

    def preflight(self, signal: Signal) -> None:
        """Set up the state for this control signal, or raise `CraniuxError`."""

    def label(self, block: Block, training: bool) -> dict[str, Any]:
        """The feedback that an application would give for a block, which is as the recording has it.

        Only in training is that feedback sent. The scorer may rewrite `block.markers`, and in a test it must take
        from them whatever gives the answer away.
        """
        return dict(block.values)

    def score(self, block: Block, labels: dict[str, Any], outputs: dict[str, Any]) -> None:
        """Take one block of a test. `outputs` has keys such as `processing.control`."""
        raise NotImplementedError(f"{type(self).__name__} needs a score method.")
