"""What the estimators of X ≈ W H share: their fitted attributes, and all that uses those."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeVar

import numpy as np
import sklearn
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from gpunmf import _backends
from gpunmf._backends import foreign
from gpunmf._backends.memory import on_gpu, to_host
from gpunmf._backends.types import HostArray, Matrix
from gpunmf._estimators.base import Estimator
from gpunmf._fit import components
from gpunmf._fit.context import open_context
from gpunmf._fit.fitted import Components, Fitted, voice
from gpunmf._fit.given_factors import known_names
from gpunmf._fit.options import FactorOptions
from gpunmf._fit.preparation import Step
from gpunmf._fit.rules import COUNT, one_of
from gpunmf._fit.transform import Learnt, Solved, transform
from gpunmf._fit.weights import KeptWeights
from gpunmf._operands.collective import collective
from gpunmf._operands.containers import Data
from gpunmf._operands.inputs import clean
from gpunmf._operands.resident import resident

Value = TypeVar("Value")


class FactorModel(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    normalize: str | None = None  # for a pickle from before it
    _sizes: HostArray | None = None
    """What `normalize` divided the fitted components by."""
    _column_weights: HostArray | None = None
    _had_other_weights = False
    _preparation: Sequence[dict[str, Any]] = ()
    """The fields of each `Step` that the command line applied to the data of the fit."""
    _component_names: Sequence[str] = ()
    """Of the known components."""
    _saved_state: ClassVar[tuple[str, ...]] = (
        "_sizes",
        "_column_weights",
        "_had_other_weights",
        "_preparation",
        "_component_names",
    )
    _kind_of_options: ClassVar[type[FactorOptions]]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = not np.any(getattr(self, "allow_negative", False))
        tags.input_tags.allow_nan = bool(np.any(getattr(self, "missing_values", None)))
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "components_")

    @property
    def _n_features_out(self) -> int:
        return int(self.components_.shape[0])

    def _keep_components(self, found: Components) -> None:
        self.components_ = found.H
        self.n_components_ = found.number
        self.component_share_ = found.shares
        self._sizes = found.sizes
        self._keep_preparation(())
        self._component_names = []

    def _keep_preparation(self, steps: Sequence[Step]) -> None:
        self._preparation = [vars(step) for step in steps]

    def _keep(self, fitted: Fitted, known: Data | None = None) -> Matrix:
        """Set the fitted attributes, give the fit's warnings, and return W."""
        self._keep_components(fitted.components)
        self._component_names = known_names(known)
        self._keep_history(fitted.history, fitted.converged)
        self.reconstruction_err_ = fitted.error
        self._column_weights, self._had_other_weights = fitted.weights
        voice(fitted.doubts)
        return self._for_output(fitted.W)

    @property
    def _learnt(self) -> Learnt:
        sizes = self._sizes
        if sizes is not None and len(sizes) != len(self.components_):  # the user has set their own
            sizes = None
        weights = KeptWeights(self._column_weights, self._had_other_weights)
        steps = [Step(**fields) for fields in self._preparation]
        return Learnt(self.components_, sizes, weights, steps, self._component_names)

    def _for_output(self, W: Matrix) -> Matrix:
        """The frames of `set_output` are on the host."""
        chosen = getattr(self, "_sklearn_output_config", {}).get("transform")
        plain = (chosen or sklearn.get_config()["transform_output"]) == "default"
        return W if plain else to_host(W)

    @collective
    def _solved(
        self, X: Data, mask: Data | None, weights: Data | None, read: Callable[[Solved], Value]
    ) -> Value:
        check_is_fitted(self)
        options = self._options(self._kind_of_options)
        with open_context(options, X, fitted=self._columns) as context:
            solved = transform(context, self._learnt, mask, weights)
            value = read(solved)
        voice(solved.doubts)
        return value

    def _transform(self, X: Data, mask: Data | None = None, weights: Data | None = None) -> Matrix:
        return self._for_output(self._solved(X, mask, weights, Solved.export_W))

    def _score(self, X: Data, mask: Data | None = None, weights: Data | None = None) -> float:
        return self._solved(X, mask, weights, Solved.score)

    def score(self, X: Data, y: object = None) -> float:
        """Minus the mean divergence of an entry of X after `transform`; higher is better.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (n_samples, n_features)
            The data.
        y : None
            Ignored; it is there for pipelines.
        """
        return self._score(X)

    def get_feature_names_out(self, input_features: Any = None) -> HostArray:
        """The names of W's columns: those of a `known` frame's rows, and then "nmf2" and so on.

        Parameters
        ----------
        input_features : array of str, optional
            Only checked against the names that the fit saw.
        """
        names = super().get_feature_names_out(input_features)
        known = self._component_names[: len(names)]
        names[: len(known)] = known
        return np.asarray(names)

    def top_features(self, n: int = 10, by: str = "weight") -> list[list[Any]]:
        """For each component, the names of its top features, or their numbers if X had no names.

        Parameters
        ----------
        n : int, default=10
            How many, at most: a feature that a component lacks is never listed.
        by : {"weight", "specificity"}, default="weight"
            "specificity" favours features that the other components lack.
        """
        check_is_fitted(self)
        COUNT.check("n", n, "top_features")
        one_of("weight", "specificity").check("by", by, "top_features")
        names = getattr(self, "feature_names_in_", None)
        return components.top_features(to_host(self.components_), names, n, by)

    def inverse_transform(self, X: Data) -> Matrix:
        """The data that factors describe, gaps included.

        Parameters
        ----------
        X : array or sparse matrix of shape (n_samples, n_components)
            W, as `transform` returns it.

        Returns
        -------
        X_original : array of shape (n_samples, n_features)
        """
        check_is_fitted(self)
        as_given = foreign.returner(X)
        W = clean(X, untidy=on_gpu(X))
        H = to_host(self.components_)
        if W.shape[1] != H.shape[0]:
            raise ValueError(
                f"X has {W.shape[1]} columns and the model {H.shape[0]} components. "
                "Pass transform's result."
            )
        if not on_gpu(W):
            return as_given(W @ H)
        ops = _backends.select(None, W)
        dtype = np.result_type(W.dtype, H.dtype)
        with ops.session():
            return as_given(resident(ops, W, dtype).times(ops.asarray(H[None], dtype))[0])
