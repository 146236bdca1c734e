"""One role's column of the set-up page: its engine, host, stages or devices, and their parameters."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from pyqtgraph.Qt import QtWidgets

from craniux import Acquisition, CraniuxError, LiveSource
from craniux.engine import registry
from craniux.session.config import RoleConfig, default_id, short_name

from .. import theme
from ..forms import Choice, Field, Fold, Form, Problem, reveal

_FROM_FILE = "From a file…"
_PLACE = {
    "host": {"help": "Where it runs: HOST or HOST:PORT of a `craniux host` agent.", "placeholder": "this computer"},
    "load": {"help": "Parameters and trained models that were saved earlier.", "type": "str", "path": True},
}


class PartChoice(Choice):
    """The installed engines, stages or devices of one kind, or one from a file."""

    def __init__(self, kind: str, chosen: Callable[[str], None], prompt: str = "") -> None:
        super().__init__()
        self._chosen, self._before = chosen, ""
        self.setAccessibleName(prompt or f"{kind} engine")
        if prompt:
            self.addItem(prompt, "")
        for name in [*registry.installed(kind), _FROM_FILE]:
            self.addItem(name, name)
        self.activated.connect(self._choose)

    def show_reference(self, reference: str) -> None:
        self._before = reference
        self.select(reference, short_name(reference))

    def _choose(self) -> None:
        reference = self.currentData()
        if reference == _FROM_FILE:
            reference = QtWidgets.QFileDialog.getOpenFileName(self, _FROM_FILE, "", "Python files (*.py)")[0]
        self.show_reference(reference or self._before)
        if reference:
            self._chosen(reference)


def load_classes(role: RoleConfig) -> dict[str, Any]:
    """Each part's class by id, or the error that keeps it from loading on this host. It may take seconds."""
    classes: dict[str, Any] = {}
    for slot in role.slots():
        try:
            classes[slot["id"]] = registry.load(slot["kind"], slot["reference"])
        except CraniuxError as error:
            classes[slot["id"]] = error
    return classes


class RoleEditor(QtWidgets.QWidget):
    """`change` is given keys as for `--set`, and whether the parts have changed. `fields` are by full key."""

    def __init__(
        self, role: RoleConfig, classes: dict[str, Any], change: Callable[..., None], tools: Any = None
    ) -> None:
        super().__init__()
        self._role, self._classes, self._change = role, classes, change
        self._extra = "device" if role.name == "application" else "stage"
        self._ids = list(role.parts)[1:]
        self.fields: dict[str, Field] = {}
        self.problems: dict[str, Problem] = {}
        self.buttons: dict[tuple[str, str], Any] = {}
        self.engine = PartChoice(role.name, lambda reference: change({f"{role.name}.engine": reference}, True))
        self.engine.show_reference(role.engine)
        self.adder = PartChoice(self._extra, self._add, f"Add a {self._extra}…")
        place = Form(_PLACE, self._set_place, eager=True)
        place.show_values({"host": role.host, "load": role.loaded_from})
        self._keep(role.name, place)
        about, problem, settings = self._part("")
        engine = theme.card(
            theme.label(role.name.capitalize(), "title"),
            self.engine,
            about,
            *filter(None, [tools]),
            problem,
            settings,
            Fold("Host, and saved settings", place, bool(role.host or role.loaded_from)),
        )
        theme.column(self, engine, *map(self._extra_part, self._ids), self.adder, None).setContentsMargins(0, 0, 4, 0)

    def _keep(self, key: str, form: Form) -> None:
        self.fields.update({f"{key}.{name}": field for name, field in form.fields.items()})

    def _part(self, part_id: str) -> list[Any]:
        key, loaded = f"{self._role.name}.{part_id}".rstrip("."), self._classes[part_id]
        problem = self.problems[key] = Problem()
        if isinstance(loaded, CraniuxError):
            problem.say("Its parameters cannot be shown, as it is not on this host." if self._role.host else loaded)
            return [QtWidgets.QWidget(), problem, QtWidgets.QWidget()]
        described, part = loaded.describe(), self._role.parts[part_id]
        about = theme.label(" ".join(described["help"].partition("\n\n")[0].split()), "muted", wrap=True)
        theme.set_help(about, described["help"])
        declared = described["parameters"]
        # What every source has comes after what this one needs.
        common = {name: declared[name] for name in Acquisition.declared_parameters if issubclass(loaded, Acquisition)}
        nearest_first = [name for base in loaded.__mro__ for name in vars(base) if name in declared]
        own = {name: declared[name] for name in (nearest_first if common else declared) if name not in common}
        settings, folds = QtWidgets.QWidget(), []
        for group, title in (
            (own, f"{len(own)} parameter{'s' * (len(own) != 1)}"),
            (common, "Channels and electrodes"),
        ):
            if group:
                form = Form(group, partial(self._set, part_id, key), eager=True)
                form.show_values({name: each["default"] for name, each in group.items()})
                form.show_values({**part.remembered, **part.parameters})
                self._keep(key, form)
                folds.append(Fold(title, form, opened=not part_id and group is own))
        theme.column(settings, *folds)
        # A session file's misspelt parameter has no field in which to put it right.
        if strays := part.parameters.keys() - declared.keys():
            problem.say(f"The session file sets {', '.join(sorted(strays))}, which this does not have.")
        return [about, problem, settings]

    def values(self, role: RoleConfig) -> dict[str, Any]:
        """Each parameter's value or default, by its full key."""
        found = {}
        for part_id, loaded in self._classes.items():
            for name, declared in getattr(loaded, "declared_parameters", {}).items():
                with suppress(CraniuxError):
                    value = declared.validate(role.parts[part_id].parameters.get(name, declared.default))
                    found[".".join(filter(None, (role.name, part_id, name)))] = value
        return found

    @property
    def is_live_source(self) -> bool:
        return isinstance(loaded := self._classes[""], type) and issubclass(loaded, LiveSource)

    def _extra_part(self, part_id: str) -> Any:
        place = self._ids.index(part_id)
        others = [each for each in self._ids if each != part_id]
        orders = {("×", "Remove"): others}
        if self._extra == "stage" and place:
            orders = {("↑", "Move earlier"): [*others[: place - 1], part_id, *others[place - 1 :]], **orders}
        for (sign, help), order in orders.items():
            changes = {f"{self._role.name}.{self._extra}s": order}
            self.buttons[part_id, help] = theme.button(sign, partial(self._change, changes, True), help, "small")
        heading = [theme.label(part_id, "heading"), theme.label(self._extra, "muted"), None]
        return theme.card(
            theme.row(*heading, *(self.buttons[part_id, help] for _, help in orders)), *self._part(part_id)
        )

    def _add(self, reference: str) -> None:
        name = default_id(reference)
        part_id = next(each for each in (name, *(f"{name}-{n}" for n in range(2, 999))) if each not in self._ids)
        if self._extra == "device":
            self._change({f"{self._role.name}.{part_id}.device": reference}, True)
        else:
            self._change({f"{self._role.name}.stages": [*self._ids, f"{part_id}:{reference}"]}, True)

    def _set_place(self, name: str, text: str) -> None:
        if name == "load" and not text.strip():
            # Choosing an engine forgets what was loaded.
            self._change({f"{self._role.name}.engine": self._role.engine})
        else:
            self._change({f"{self._role.name}.{name}": text}, name == "load")

    def _set(self, part_id: str, key: str, name: str, given: Any) -> None:
        try:
            value = self._classes[part_id].declared_parameters[name].validate(given)
        except CraniuxError as error:
            self.fields[f"{key}.{name}"].reject(error)
        else:
            self._change({f"{key}.{name}": value})

    def show_error(self, error: CraniuxError) -> bool:
        """Show it under the part that it names, if that is one of this role's."""
        keys = [key for key in self.problems if f"{error.key}.".startswith(f"{key}.")]
        if keys:
            problem = self.problems[max(keys, key=len)]
            problem.say(error)
            reveal(problem)
        return bool(keys)
