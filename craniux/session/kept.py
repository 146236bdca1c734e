"""What engines leave for their next lives. Their host holds it, and the launcher a copy that outlives an agent."""

from craniux.messages.to_parent import Piece, Saved, SavedKind


class Kept:
    """The newest settings and state of each role, and the pieces that those states need. Each comes with a count."""

    def __init__(self) -> None:
        self._saved: dict[tuple[str, SavedKind], tuple[int, Saved]] = {}
        self._pieces: dict[tuple[str, int], tuple[int, Piece]] = {}
        self._newest = 0

    def add(self, item: Saved | Piece, count: int = 0) -> None:
        self._newest = count
        if isinstance(item, Piece):
            self._pieces[item.role, item.number] = (count, item)
            return
        self._saved[item.role, item.kind] = (count, item)
        if item.kind == "state":
            needed = set(item.pieces)
            self._pieces = {key: each for key, each in self._pieces.items() if key[0] != item.role or key[1] in needed}

    def newer_than(self, count: int) -> list[tuple[int, Saved | Piece]]:
        """In the order in which they came."""
        if count >= self._newest:
            return []
        items: list[tuple[int, Saved | Piece]] = [*self._saved.values(), *self._pieces.values()]
        return sorted((each for each in items if each[0] > count), key=lambda each: each[0])

    def packed(self, role: str, kind: SavedKind) -> bytes | None:
        return self._saved[role, kind][1].packed if (role, kind) in self._saved else None

    def pieces(self, role: str) -> list[Piece]:
        return [piece for _, piece in list(self._pieces.values()) if piece.role == role]
