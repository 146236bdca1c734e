"""Offers the decoders that were kept for this subject and this engine."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from pyqtgraph.Qt import QtWidgets

from craniux.errors import listing
from craniux.session.config import SessionConfig, short_name
from craniux.session.decoders import KeptDecoder, kept_decoders
from craniux.text import resolve_path

from .. import theme
from ..forms import Choice, as_text
from .draft import Draft


def _words(kept: KeptDecoder) -> str:
    scores = [f"{'AUC' if name == 'auc' else name} {value:.2f}" for name, value in kept.scores.items()]
    return ", ".join([f"{kept.time:%Y-%m-%d %H:%M}", *scores, kept.path.stem.rpartition("_")[2]])


class DecoderChoice(QtWidgets.QWidget):
    """`chosen` is given the draft with that decoder, or with none."""

    def __init__(self, chosen: Callable[[Draft], None]) -> None:
        super().__init__()
        self._chosen = chosen
        self.list, self.note = Choice(), theme.label(look="muted", wrap=True)
        self.list.setAccessibleName("Decoder")
        self.list.activated.connect(self._choose)
        self.note.setMinimumWidth(1)
        line = theme.row(theme.label("Decoder"), self.list)
        line.setStretch(1, 1)
        theme.column(self, line, self.note, None)

    def offer(self, draft: Draft, config: SessionConfig, brought: dict[str, Any]) -> None:
        """`brought` are the parameters that the chosen decoder has changed."""
        self._draft, self._config = draft, config
        role, subject = config.roles["processing"], config.about.subject
        found = kept_decoders(resolve_path(draft.out), subject)
        self._kept = [each for each in found if each.engine == short_name(role.engine)]
        self.list.clear()
        own = role.loaded_from and not draft.decoder
        self.list.addItem(f"From {Path(role.loaded_from).name}" if own else "Train a new one", "")
        for each in self._kept:
            self.list.addItem(_words(each), str(each.path))
        self.list.select(draft.decoder)
        self.list.setEnabled(bool(self._kept))
        if draft.decoder:
            text = f"Skipped today: {listing(draft.spares, 6)}." if draft.spares else "No step is skipped."
            changes = listing((f"{name} = {as_text(value):.20}" for name, value in brought.items()), 6)
            text += f" It brings {changes}." * bool(brought)
        elif self._kept:
            text = f"{subject} has {len(self._kept)} from earlier, to start from."
        else:
            text = f"{subject} has none of this kind yet."
        self.note.setText(text)
        theme.set_look(self.note, "fine" if self._kept and not draft.decoder else "muted")

    def _choose(self, place: int) -> None:
        draft = self._draft
        self._chosen(draft.with_decoder(self._kept[place - 1], self._config) if place else draft.without_decoder())
