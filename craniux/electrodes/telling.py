"""Puts verdicts into words: the channel, the cause and the fix."""

import json

from craniux.engine import verdicts
from craniux.errors import listing

_ADVICE = {
    verdicts.FLAT: "Check the lead and its plug.",
    verdicts.RAILED: "The amplifier is at the end of its range. Reseat the electrode, or lower the gain.",
    verdicts.QUIET: "Check for a short or a lead that has come off, and the signal's unit. If it is alive and only "
    "faint, lower acquisition.quiet_microvolts.",
    verdicts.DETACHED: "Each has stopped sharing any signal with the others. Check for a lead that has come off.",
    verdicts.LOUD: "Check the contact and the reference, the subject's muscles, and the signal's unit.",
    verdicts.MAINS: "Check the contact and the ground. A `notch` stage helps only while the channel is still usable.",
    verdicts.BRIDGED: "Each reads the same as another. Wipe the gel from between them.",
    verdicts.POPPING: "Add gel, and fix the lead so that it cannot move.",
}
# A verdict that comes and goes is warned of again after this long. Each change is recorded all the same.
_REPEAT_SECONDS = 60.0
# One channel's level may stray for a moment, which is no reason to ask for a rest.
_STRAYING_SECONDS = 2.0


def describe(found: dict[str, str], renewal: str) -> list[str]:
    """A message for each cause. `renewal` is the action that renews the decoder's baseline, if it has one."""
    by_cause: dict[str, list[str]] = {}
    for name, cause in found.items():
        if cause != verdicts.EXCLUDED:
            by_cause.setdefault(cause, []).append(name.strip(" ."))
    renew = f"have the subject rest and call {renewal}, which keeps the weights" if renewal else "train again"
    other_levels = f"Check the electrodes and the gain. If they are right, {renew}."
    return [
        f"{cause.capitalize()}: {listing(names, 16)}. {_ADVICE.get(cause, other_levels)}"
        for cause, names in by_cause.items()
    ]


class VerdictLog:
    """Turns changes of verdicts into events. While it is `waiting`, call it in every block."""

    def __init__(self) -> None:
        self._last: dict[str, str] = {}
        # When each warning that is put off falls due.
        self.waiting: dict[tuple[str, str], float] = {}
        self._warned_at: dict[tuple[str, str], float] = {}

    def events(self, now: dict[str, str], seconds: float, renewal: str) -> list[list[str]]:
        changes = {name: now.get(name, verdicts.GOOD) for name in {**self._last, **now}}
        changes = {name: cause for name, cause in changes.items() if self._last.get(name) != cause}
        self._last = now
        news = {
            name: cause
            for name, cause in changes.items()
            if cause != verdicts.GOOD and seconds >= self._warned_at.get((name, cause), -1e9) + _REPEAT_SECONDS
        }
        if len(news) == 1 and {*news.values()} < {verdicts.WEAKER, verdicts.STRONGER}:
            self.waiting[news.popitem()] = seconds + _STRAYING_SECONDS
        standing = {(name, cause): due for (name, cause), due in self.waiting.items() if now.get(name) == cause}
        news |= {name: cause for (name, cause), due in standing.items() if seconds >= due}
        self.waiting = {key: due for key, due in standing.items() if seconds < due}
        self._warned_at.update(dict.fromkeys(news.items(), seconds))
        recorded = [["electrodes", "acquisition", json.dumps(changes, ensure_ascii=False)]] if changes else []
        return recorded + [["warning", "acquisition", text] for text in describe(news, renewal)]
