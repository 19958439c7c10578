"""What the attributes in a model's file must be. The kernels trust their shapes."""

import numbers
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpunmf._fit.rules import BOOLEAN, COUNT, FRACTION, NONE, NUMBER, TEXT, Rule, integer, one_of

ANY = -1
"""In a shape."""
REAL = Rule("a number", lambda value: isinstance(value, numbers.Real))
POSITIVE = Rule("a positive number", lambda value: NUMBER.accepts(value) and value > 0)
TALLY = integer(0, 2**62)


def array(*shape: int, kinds: str = "f") -> Rule:
    def accepts(value: Any) -> bool:
        if not isinstance(value, np.ndarray) or value.ndim != len(shape):
            return False
        fits = all(wanted in (ANY, side) for wanted, side in zip(shape, value.shape, strict=True))
        return fits and value.dtype.kind in kinds

    return Rule("an array", accepts)


def _square(n: int) -> Rule:
    def is_sparse(value: Any) -> bool:
        return sp.issparse(value) and value.shape == (n, n) and value.dtype.kind == "f"

    return array(n, n) | Rule("a sparse matrix", is_sparse)


def _list(item: Rule) -> Rule:
    return Rule("a list", lambda value: isinstance(value, list) and all(map(item.accepts, value)))


def _record(needed: dict[str, Rule], **optional: Rule) -> Rule:
    rules = needed | optional

    def accepts(value: Any) -> bool:
        whole = isinstance(value, dict) and needed.keys() <= value.keys() <= rules.keys()
        return whole and all(rules[name].accepts(field) for name, field in value.items())

    return Rule("a record", accepts)


def _sums(m: int, k: int) -> Rule:
    def of(beta: Rule, A: Rule) -> Rule:
        return _record(
            {
                "A": A,
                "B": array(1, m, k),
                "weight": array(1),
                "rho": FRACTION,
                "unit": POSITIVE,
                "beta": beta,
            },
            usage=array(k + 1, k) | NONE,
            rows=TALLY | NONE,
            wide=BOOLEAN,
        )

    squares = Rule("2", lambda value: NUMBER.accepts(value) and value == 2)
    other = Rule("not 2", lambda value: NUMBER.accepts(value) and value != 2)
    return of(squares, array(1, k, k)) | of(other, array(1, m, k))


def _stream(n: int, k: int) -> Rule:
    factors = dict.fromkeys(("E", "U", "dual"), array(1, n, k))
    scalars = dict.fromkeys(("rho", "misfit", "apart"), array(1))
    return _record(
        factors | scalars | {"unit": POSITIVE, "seen": TALLY},
        objective=array(1) | NONE,
        mean_0=_square(n),
        mean_1=_square(n),
    )


def _forms(m: int, k: int) -> dict[str, Rule]:
    weighted = {"name": one_of("tfidf", "unit-variance"), "weights": array(m)}
    step = _record(weighted) | _record({"name": one_of("log1p", "clip"), "weights": NONE})
    line = array(ANY, kinds="fiu")
    return {
        "n_features_in_": COUNT,
        "components_": array(ANY, m, kinds="fiub"),
        "embedding_": array(ANY, ANY),
        "feature_names_in_": array(m, kinds="OU"),
        "history_": _record(dict.fromkeys(("iteration", "objective", "seconds"), line)),
        "n_iter_": TALLY,
        "n_steps_": TALLY,
        "reconstruction_err_": REAL,
        "_sizes": array(ANY) | NONE,
        "_column_weights": array(m) | NONE,
        "_had_other_weights": BOOLEAN,
        "_preparation": _list(step),
        "_component_names": _list(TEXT),
        "_sums": _sums(m, k) | NONE,
        "_stream": _stream(m, k),
    }


def amiss(attributes: dict[str, Any], is_symmetric: bool) -> str | None:
    """The first attribute that is missing, or not as `save` writes it."""
    main = "embedding_" if is_symmetric else "components_"
    factor = attributes.get(main)
    if not isinstance(factor, np.ndarray) or factor.ndim != 2:
        return main
    m = attributes.get("n_features_in_")
    if not isinstance(m, int):
        return "n_features_in_"
    forms = _forms(m, factor.shape[is_symmetric])
    wrong = (
        name for name in attributes if name in forms and not forms[name].accepts(attributes[name])
    )
    return next(wrong, None)
