"""How fast the speller's simulated subject writes with a language model, and without."""

from pathlib import Path
from typing import Any

from craniux.measuring import Measurement, Target, trained
from craniux.offline.local_ring import LocalRing
from craniux.session.files import load_session

SENTENCES = (
    "Could you open the window a little?",
    "I slept badly last night.",
    "What time is the doctor coming?",
    "Please call my sister this evening.",
    "The soup was too cold today.",
    "I would like to sit in the garden.",
    "My left arm hurts again.",
    "Can we watch the football at 8?",
    "Tell the children that I miss them.",
    "Put some music on before you go.",
)
NAMES = ("Oksana Wojcik", "Thandiwe", "Rhys Okafor", "Siobhan", "Ximena Quispe")
_REST_MINUTES = 30


def _session(decoder: dict[str, str], language: str, changes: dict[str, Any]) -> Any:
    alike = {"protocol": "writing", "application.capitals": False}
    return load_session("p300-speller", {**decoder, **alike, "application.language": language, **changes})


def write_all(decoder: dict[str, str], language: str, texts: tuple[str, ...], seed: int = 0) -> dict[str, float]:
    """Each text is a session of its own, so the model learns nothing from the one before."""
    totals = dict.fromkeys(("characters", "minutes", "selections", "right", "unfinished"), 0.0)
    for number, text in enumerate(texts):
        ring = LocalRing(_session(decoder, language, {"acquisition.wants": text}), seed + number, 3600)
        results = ring.run()
        ring.close()
        totals["characters"] += len(results["text"])
        totals["minutes"] += ring.producer.elapsed / 60
        totals["selections"] += results["selections"]
        totals["right"] += round(results["accuracy"] * results["selections"])
        totals["unfinished"] += results["text"] != text
    return totals


def writing(folder: Path, full: bool) -> Measurement:
    """The speller with and without its English model: sentences, names and rest."""
    decoder = trained("p300-speller", {"protocol": "rest,calibration"}, folder)
    measurement = Measurement(
        "The preset's simulated subject and calibration, unpaced. It makes no mistakes of its own, sees every offered "
        "word, uses no stored phrase, and corrects what the decoder gets wrong."
    )
    for kind, texts, least in (("sentences", SENTENCES, 1.7), ("names", NAMES, 0.8)):
        speeds, accuracies = [], []
        for language in ("none", "en"):
            totals = write_all(decoder, language, texts if full else texts[:2])
            speeds.append(totals["characters"] / totals["minutes"])
            accuracies.append(totals["right"] / totals["selections"])
            label = f"{kind}, {language}"
            measurement.figures[f"{label} (characters a minute)"] = speeds[-1]
            measurement.figures[f"{label}: right selections"] = f"{totals['right']:g} of {totals['selections']:g}"
            measurement.targets.append(Target(f"{label}: texts that were not finished", totals["unfinished"], 0))
        measurement.targets.append(Target(f"{kind}: speed with / without", speeds[1] / speeds[0], least, True))
        if kind == "sentences":
            measurement.targets.append(
                Target("sentences: accuracy with, against without", accuracies[1], accuracies[0], True)
            )
    minutes = _REST_MINUTES if full else 3
    for language in ("none", "en"):
        ring = LocalRing(_session(decoder, language, {"acquisition.attending": False}), 1, 60 * minutes)
        measurement.figures[f"false selections in {minutes} minutes of rest, {language}"] = ring.run()["selections"]
        ring.close()
    return measurement
