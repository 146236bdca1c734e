"""Scikit-learn's classifiers by name, and a fitted one as plain data, since no file or socket may hold a pickle.

Plain data can rebuild only objects of scikit-learn's own classes, and names no function to call.
"""

import importlib
from typing import Any

import numpy as np

from craniux import Array, CraniuxError
from craniux.toolkit import unknown

_TREE = "sklearn.tree._tree:Tree"


def make_classifier(name: str, options: dict[str, Any], seed: int = 0) -> Any:
    """`name` is that of the class, with or without its module, as in `SVC` or `sklearn.svm.SVC`."""
    from sklearn.utils import all_estimators, get_tags

    classes = dict(all_estimators("classifier"))
    by_folded = {each.casefold(): kind for each, kind in classes.items()}
    short = name.strip().rpartition(".")[2]
    if short.casefold() not in by_folded:
        raise unknown("scikit-learn classifier", short, classes, "classifier")
    try:
        classifier = by_folded[short.casefold()](**options)
        classifier._validate_params()  # noqa: SLF001
    except (TypeError, ValueError) as error:
        raise CraniuxError(f"{str(error).rstrip('.')}. See scikit-learn's page on {short}.", "options") from None
    if get_tags(classifier).input_tags.positive_only:
        raise CraniuxError(f"{short} takes no negative features. Choose another.", "classifier")
    if "random_state" in classifier.get_params() and "random_state" not in options:
        classifier.set_params(random_state=seed)
    return classifier


def decision_values(classifier: Any, features: Array) -> Array:
    """For each row, a number that rises with the evidence for the second class."""
    if hasattr(classifier, "decision_function"):
        return np.ravel(classifier.decision_function(features)).astype(float)
    if hasattr(classifier, "predict_proba"):
        return np.asarray(classifier.predict_proba(features)[:, 1], float)
    return np.asarray(classifier.predict(features), float)


def to_plain(value: Any) -> list[Any]:
    """A fitted estimator, or any part of it, as a kind and its content."""
    if isinstance(value, np.ndarray | np.generic) and not isinstance(value, str):
        return _array_to_plain(value)
    if value is None or isinstance(value, bool | int | float | str):
        return ["value", value]
    if isinstance(value, np.random.RandomState | np.random.Generator):
        # Only fitting draws from it.
        return ["value", None]
    if isinstance(value, list | tuple):
        return ["tuple" if isinstance(value, tuple) else "list", [to_plain(item) for item in value]]
    if isinstance(value, dict):
        return ["dict", [[to_plain(key), to_plain(item)] for key, item in value.items()]]
    name = f"{type(value).__module__}:{type(value).__qualname__}"
    if name == _TREE:
        return ["tree", to_plain(value.__reduce__()[1:])]
    if type(value).__name__.startswith("CyHalf"):
        # The compiled loss of a boosted model, which only fitting calls.
        return ["value", None]
    if not (name.startswith("sklearn.") and hasattr(value, "__dict__")):
        raise CraniuxError(f"It holds a {type(value).__name__}, which cannot be stored without pickle. Choose another.")
    return ["object", [name, to_plain(vars(value))]]


def _array_to_plain(value: Any) -> list[Any]:
    if value.dtype.names:
        return ["records", [value.dtype.isalignedstruct, {name: value[name].copy() for name in value.dtype.names}]]
    if value.dtype.kind not in "biuf":
        return ["objects", [list(value.shape), [to_plain(item) for item in value.ravel().tolist()]]]
    if np.ndim(value) > 1 and abs(value.strides[0]) < abs(value.strides[-1]):
        # Memory order decides the order of summation, and so the last bit.
        return ["transposed", np.array(value.T, order="C")]
    return ["value" if isinstance(value, np.ndarray) else "scalar", np.array(value, order="C")]


def from_plain(plain: list[Any]) -> Any:
    """The value that `to_plain` was given."""
    kind, content = plain
    match kind:
        case "value":
            return np.array(content) if isinstance(content, np.ndarray) else content
        case "transposed":
            return np.array(content).T
        case "scalar":
            return np.asarray(content)[()]
        case "list" | "tuple":
            items = [from_plain(item) for item in content]
            return items if kind == "list" else tuple(items)
        case "dict":
            return {from_plain(key): from_plain(item) for key, item in content}
        case "records":
            aligned, columns = content
            layout = np.dtype([(name, each.dtype, each.shape[1:]) for name, each in columns.items()], align=aligned)
            return np.asarray(np.rec.fromarrays(list(columns.values()), layout).view(layout, np.ndarray))
        case "objects":
            shape, items = content
            return np.fromiter(map(from_plain, items), object, len(items)).reshape(shape)
        case "tree":
            arguments, state = from_plain(content)
            tree = _own_class(_TREE)(*arguments)
            tree.__setstate__(state)
            return tree
        case _:
            made: Any = object.__new__(_own_class(content[0]))
            vars(made).update(from_plain(content[1]))
            return made


def _own_class(name: str) -> Any:
    module, _, class_name = name.partition(":")
    try:
        found = getattr(importlib.import_module(module), class_name) if module.startswith("sklearn.") else None
    except (ImportError, AttributeError):
        found = None
    if not (isinstance(found, type) and found.__module__.startswith("sklearn.")):
        raise CraniuxError(f"The classifier holds '{name:.80}', which this scikit-learn lacks. Train it again.")
    return found
