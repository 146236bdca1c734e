"""Runs those of a study's evaluations that have no result yet."""

import glob
import hashlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from craniux import wire
from craniux.errors import CraniuxError
from craniux.places import replacing
from craniux.readers.bids import events_beside
from craniux.study.pools import Pool
from craniux.study.settings import Setting, states_of
from craniux.study.subjects import Fold, Subject
from craniux.study.worker import Result, Task

FINISHED = "finished"


@dataclass
class Study:
    """With `chooses`, each setting is also tried within the training data of each fold.

    A result is kept in `folder` under a hash of all that went into it, Craniux's own files too. So none is ever read
    by another version. A failure is not kept, and is tried again the next time.
    """

    subjects: list[Subject]
    settings: list[Setting]
    folder: Path
    seed: int = 0
    shuffle_labels: int | None = None
    permutations: int = 0
    chooses: bool = False
    _failures: dict[str, Result] = field(default_factory=dict)

    @cached_property
    def _file_states(self) -> dict[str, bytes]:
        """With those of the files beside it that hold its samples or events."""

        def state(path: Path) -> bytes:
            beside = sorted(path.parent.glob(f"{glob.escape(path.stem)}.*")) if path.suffix != ".h5" else [path]
            return wire.pack(states_of([*beside, *filter(None, [events_beside(path)])]))

        return {path: state(Path(path)) for subject in self.subjects for path in subject.files}

    def _key(self, setting: Setting, fold: Fold, is_inner: bool) -> str:
        states = [self._file_states[each.path] for each in (*fold.train, *fold.test)]
        options = [self.seed, self.shuffle_labels, 0 if is_inner else self.permutations]
        return hashlib.sha256(wire.pack([setting.fingerprint, fold, states, options])).hexdigest()[:32]

    def _evaluations(self) -> Iterator[tuple[str, Setting, Fold, bool]]:
        seen = set()
        for fold in (fold for subject in self.subjects for fold in subject.folds()):
            for each in (fold, *(fold.inner() if self.chooses else ())):
                for setting in self.settings:
                    if (key := self._key(setting, each, each is not fold)) not in seen:
                        seen.add(key)
                        yield key, setting, each, each is not fold

    def _kept(self, key: str) -> Result | None:
        with suppress(OSError, wire.MalformedMessageError):
            return wire.unpack_as(Result, (self.folder / FINISHED / key).read_bytes())
        return None

    def result(self, setting: Setting, fold: Fold, is_inner: bool = False) -> Result:
        key = self._key(setting, fold, is_inner)
        return self._failures.get(key) or self._kept(key) or Result(error=f"Its result is gone from {self.folder}.")

    def run(self, pool: AbstractContextManager[Pool], tell: Callable[[int, int, Result | None], None]) -> None:
        """`tell` gets how many are done of how many, and the newest result. Its first call has any that was kept."""
        if not (self.folder / FINISHED).is_dir() and (self.folder.is_file() or any(self.folder.glob("[!.]*"))):
            raise CraniuxError(f"{self.folder} is neither an empty folder nor a study's. Give another with -o.")
        missing, total, example = set(), 0, None
        for key, *_ in self._evaluations():
            kept, total = self._kept(key), total + 1
            example = example or kept
            if not kept:
                missing.add(key)
        done = total - len(missing)
        tell(done, total, example)
        if not missing:
            return
        tasks = (
            (key, wire.pack(self._task(setting, fold, is_inner)))
            for key, setting, fold, is_inner in self._evaluations()
            if key in missing
        )
        with pool as opened:
            with replacing(self.folder / FINISHED / "README.txt") as partial:
                partial.write_text("With these results `craniux study` resumes. Remove them to compute all again.\n")
            for key, packed in opened.results(tasks):
                if (result := wire.unpack_as(Result, packed)).error:
                    self._failures[key] = result
                else:
                    with replacing(self.folder / FINISHED / key) as partial:
                        partial.write_bytes(packed)
                done += 1
                tell(done, total, result)

    def _task(self, setting: Setting, fold: Fold, is_inner: bool) -> Task:
        permutations = 0 if is_inner else self.permutations
        return Task(setting.session, fold.train, fold.test, self.seed, self.shuffle_labels, permutations)
