"""Finds the amplifiers that this host can reach, and tries a session's source without starting the session."""

import time
from collections import Counter
from dataclasses import asdict
from typing import Any

from craniux import CraniuxError, LiveSource
from craniux.engine import registry
from craniux.engine.chain import Chain
from craniux.engine.feed import Feed
from craniux.ring.preview import Preview
from craniux.session.config import SessionConfig

_SECONDS_TO_CONNECT = 6.0


def find_amplifiers() -> dict[str, Any]:
    """Those that are `present` come first. `unsearched` says for each other source why it could not look."""
    found: list[dict[str, Any]] = []
    unsearched = {}
    for name in registry.installed("acquisition"):
        if name.startswith("sim-"):
            continue
        try:
            if issubclass(source := registry.load("acquisition", name), LiveSource):
                found += [{"engine": name, **asdict(each)} for each in source.find_amplifiers()]
        except Exception as error:
            unsearched[name] = str(error) if isinstance(error, CraniuxError) else repr(error)
    # A long list of boards must not bury the other sources.
    counts = Counter(each["engine"] for each in found)
    found.sort(key=lambda each: (not each["present"], counts[each["engine"]]))
    return {"amplifiers": found, "unsearched": unsearched}


def try_source(config: SessionConfig, seconds: float) -> dict[str, Any]:
    """Its channels, and what they bring in so many seconds. `problem` is empty if the signal is as described."""
    role = config.roles["acquisition"]
    if role.host:
        raise CraniuxError(f"The source runs on {role.host}. Try it there, or connect the session.", "acquisition.host")
    chain = Chain("acquisition", role.slots()[:1], 0)
    chain.preflight(None)
    signal, is_live = chain.source_signal, isinstance(chain.engine, LiveSource)
    result = {"source_channels": list(chain.slots[""].source_channels), "rate": signal.rate, "unit": signal.unit}
    result["warnings"] = [text for kind, text in chain.activity.events if kind == "warning"]
    chain.slots[""].close_source()
    if not seconds:
        return result
    feed = Feed(chain.engine, signal, lambda: None) if is_live else None
    preview = Preview(chain, feed, None, may_copy=True)
    try:
        samples, deadline = 0, time.monotonic() + _SECONDS_TO_CONNECT
        while time.monotonic() < deadline:
            if block := preview.take():
                deadline = deadline if samples else time.monotonic() + seconds
                samples += block.samples
            time.sleep(0.02)
        rate, problem = (feed.effective_rate, feed.problem) if feed else (None, "")
        if rate and abs(rate / signal.rate - 1) > 0.05 + signal.block_seconds / seconds:
            problem = problem or f"{rate:.4g} samples come a second, not {signal.rate:g}. Check the rate and channels."
        problem = problem or ("" if samples else "The source sends no samples.")
        channels = preview.judge.status(preview.is_flowing)
        return {**result, "samples": samples, "effective_rate": rate, "channels": channels, "problem": problem}
    finally:
        preview.close()
        if feed:
            feed.close()
