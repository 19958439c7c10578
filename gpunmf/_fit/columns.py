"""The columns that a model was fitted on, and their comparison with new data's.

The messages are in scikit-learn's words, which its checks of estimators look for.
"""

from typing import Any, NamedTuple

from gpunmf._operands.labels import spelt_alike
from gpunmf._warnings import warn

MOST_LISTED = 5


class Columns(NamedTuple):
    number: int
    names: list[str] | None

    @staticmethod
    def of(number: int, labels: list[Any] | None) -> "Columns":
        texts = [isinstance(label, str) for label in labels or []]
        if any(texts) and not all(texts):
            raise TypeError("Only some of X's column names are strings. Use X.rename(columns=str).")
        return Columns(number, labels if any(texts) else None)

    def require(self, fitted: "Columns", model: str) -> None:
        if self.names and not fitted.names:
            warn(f"X has feature names, but {model} was fitted without feature names")
        elif fitted.names and not self.names:
            warn(f"X does not have valid feature names, but {model} was fitted with feature names")
        elif fitted.names and self.names and self.names != fitted.names:
            given, wanted = spelt_alike(self.names), spelt_alike(fitted.names)
            if given != wanted:
                raise ValueError(_names_differ(given, wanted))
        if self.number != fitted.number:
            raise ValueError(
                f"X has {self.number} features, but {model} is expecting "
                f"{fitted.number} features as input."
            )


def _names_differ(given: list[str], fitted: list[str]) -> str:
    message = "The feature names should match those that were passed during fit.\n"
    differences = {
        "unseen at fit time": sorted(set(given) - set(fitted)),
        "seen at fit time, yet now missing": sorted(set(fitted) - set(given)),
    }
    for which, names in differences.items():
        if names:
            listed = names if len(names) <= MOST_LISTED else [*names[:MOST_LISTED], "..."]
            message += f"Feature names {which}:\n" + "".join(f"- {name}\n" for name in listed)
    if not any(differences.values()):
        message += "Feature names must be in the same order as they were in fit.\n"
    return message
