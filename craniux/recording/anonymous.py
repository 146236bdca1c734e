"""A run read without what names its subject, for exports that leave the lab."""

import dataclasses
import re
from pathlib import Path
from typing import Any

from craniux.recording.run import Event, Run, Variable

REMOVED = "(removed)"

# An attribute that a later version adds is left out until it is named here.
_KEPT = (
    *("format_version", "session", "run", "run_in_session", "session_id", "seed", "paced", "versions", "results"),
    *("first_sample", "lost_samples", "recovered", "complete", "species"),
)
# Any other dot may be within a folder's name.
_ENDING = r"\.(?i:[begx]df|[ct]sv|cnt|dat|eeg|fif|h5|journal|json|mat|mff|npz|ns\d|nwb|py|rh[ds]|set|toml|txt|vhdr)"
# A path may hold blanks. So it reaches to its clause's last slash, and on to the end of a file's name or the clause.
# A semicolon before the last slash may be in a folder's name, unless another key follows it.
_ABSOLUTE_PATH = (
    r"(?<![\w.])(?:[A-Za-z]:[\\/]|\\\\|~?/(?=[^\s/][^\n/]{0,255}/))"
    r'(?:(?:[^\n";]|;(?![^\n;\\/]*=))*[\\/])?'
    rf'(?:[^\n";]*?{_ENDING}(?::\w+)?(?![.-]?\w)|[^\n";]*)'
)
_ENGINE_FILE = r"(?<== )[^\n;=]*\.py\b(?::\w+)?"
# A shorter name, such as "A", is more likely a label.
_SHORTEST_NAME = 3


class AnonymousRun(Run):
    """It has no subject, age, sex, investigators, date, hosts, configuration or paths, nor those names in its text."""

    def __init__(self, path: str | Path) -> None:
        super().__init__(path)
        people = [self.attributes.get("subject", ""), *self.attributes["investigators"]]
        paths = [
            text
            for key, declared in self.declared("parameters").items()
            if declared["path"] and key in self.controls
            for value in self.controls[key].values
            for text in (value if isinstance(value, list) else [value])
            if isinstance(text, str)
        ]
        files = [re.split(r"[\\/]", text)[-1] for text in [*paths, *(each.text for each in super().events("file"))]]
        names = sorted({name for name in (*people, *paths, *files) if len(name) >= _SHORTEST_NAME}, key=len)
        words = [rf"(?<![^\W_]){re.escape(name)}(?![^\W_])" for name in reversed(names)]
        self._identifiers = re.compile("|".join([*words, _ENGINE_FILE, _ABSOLUTE_PATH]), re.IGNORECASE)
        bad = self.attributes.get("bad")
        kept = {name: self.attributes[name] for name in _KEPT if name in self.attributes}
        self.attributes = {**kept, "results": self.without_names(kept["results"]), "investigators": []}
        if bad:
            self.attributes["bad"] = self.without_names(bad)
        for variables in (self.sampled, self.controls):
            variables.update({key: _Scrubbed(self, key, each.group) for key, each in variables.items()})

    def without_names(self, value: Any) -> Any:
        if isinstance(value, str):
            return self._identifiers.sub(REMOVED, value) if value else value
        if isinstance(value, dict):
            return {name: self.without_names(item) for name, item in value.items()}
        return [self.without_names(item) for item in value] if isinstance(value, list) else value

    def events(self, *kinds: str) -> list[Event]:
        return [
            dataclasses.replace(each, text=self.without_names(each.text), data=self.without_names(each.data))
            for each in super().events(*kinds)
        ]


class _Scrubbed(Variable):
    _run: AnonymousRun

    def __getitem__(self, rows: slice) -> Any:
        return self._run.without_names(super().__getitem__(rows))
