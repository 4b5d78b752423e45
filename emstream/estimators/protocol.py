"""What scikit-learn asks of any estimator, without importing it: parameters, cloning, tags and metadata routing."""

import copy
import dataclasses
from typing import Any, ClassVar, Self

from emstream.errors import InputError
from emstream.sources.remote import redact
from emstream.text import listed

_SHARED = ("client", "init")  # a clone uses the same cluster, and starts from the same fitted model
_SETTINGS = ("_sklearn_output_config", "_weight_requests")  # of set_output and set_*_request
_LONGEST_VALUE = 60

Request = bool | str | None


class Parameters:
    """The parameters are the fields of a dataclass."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    _estimator_type: ClassVar[str | None] = None

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Gives the constructor's arguments.

        Parameters
        ----------
        deep : bool, default=True
            Accepted for scikit-learn's sake, and unused.

        Returns
        -------
        dict
            By name.

        Examples
        --------
        >>> from emstream import PCA
        >>> PCA(3).get_params()["n_components"]
        3
        """
        return {name: getattr(self, name) for name in sorted(item.name for item in dataclasses.fields(self))}

    def set_params(self, **params: Any) -> Self:
        """Changes the constructor's arguments. The next fit checks them.

        Parameters
        ----------
        **params
            New values, by name.

        Returns
        -------
        self
            The estimator.

        Examples
        --------
        >>> from emstream import PCA
        >>> PCA(3).set_params(whiten=True)
        PCA(n_components=3, whiten=True)
        """
        known = self.get_params()
        if unknown := [name for name in params if name not in known]:
            raise InputError(
                f"Invalid parameter {unknown[0]!r} for {type(self).__name__}. Use one of {listed(known, len(known))}."
            )
        vars(self).update(params)
        return self

    def __repr__(self) -> str:
        shown = (
            f"{item.name}={_shown(value) if item.repr else '...'}"
            for item in sorted(dataclasses.fields(self), key=lambda item: item.kw_only is True)
            if type(value := getattr(self, item.name)) is not type(item.default) or value != item.default
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    def __getstate__(self) -> dict[str, Any]:
        """A connection to a cluster cannot be pickled, so the copy runs locally."""
        return {**vars(self), "client": None}

    def __sklearn_clone__(self) -> Self:
        params = {name: value if name in _SHARED else copy.deepcopy(value) for name, value in self.get_params().items()}
        clone = type(self)(**params)
        vars(clone).update({name: dict(value) for name, value in vars(self).items() if name in _SETTINGS})
        return clone

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import ClassifierTags, InputTags, Tags, TargetTags, TransformerTags

        classifies = self._estimator_type == "classifier"
        return Tags(
            estimator_type=self._estimator_type,
            target_tags=TargetTags(required=classifies),
            transformer_tags=None if classifies else TransformerTags(preserves_dtype=["float64", "float32"]),
            classifier_tags=ClassifierTags() if classifies else None,
            input_tags=InputTags(sparse=True, three_d_array=True, allow_nan=getattr(self, "missing", "") != "error"),
        )

    def get_metadata_routing(self) -> Any:
        """Says which methods want `sample_weight` from a scikit-learn meta-estimator.

        Returns
        -------
        sklearn.utils.metadata_routing.MetadataRequest
            As the `set_*_request` methods left it.

        Examples
        --------
        >>> from emstream import PCA
        >>> PCA().get_metadata_routing().fit.requests
        {'sample_weight': None}
        """
        from sklearn.utils.metadata_routing import MetadataRequest

        routing, requests = MetadataRequest(owner=type(self).__name__), vars(self).get("_weight_requests", {})
        for method in ("fit", "partial_fit", "score"):
            getattr(routing, method).add_request(param="sample_weight", alias=requests.get(method))
        return routing

    def set_fit_request(self, *, sample_weight: Request) -> Self:
        """Says whether scikit-learn's metadata routing passes weights to `fit`.

        Parameters
        ----------
        sample_weight : bool, str or None
            True to take them, False not to, or the name that they go by. None makes them an error.

        Returns
        -------
        self
            The estimator.

        Examples
        --------
        >>> from emstream import PCA
        >>> PCA().set_fit_request(sample_weight=True).get_metadata_routing().fit.requests
        {'sample_weight': True}
        """
        return self._request("fit", sample_weight)

    def set_partial_fit_request(self, *, sample_weight: Request) -> Self:
        """Says whether scikit-learn's metadata routing passes weights to `partial_fit`.

        Parameters
        ----------
        sample_weight : bool, str or None
            True to take them, False not to, or the name that they go by. None makes them an error.

        Returns
        -------
        self
            The estimator.

        Examples
        --------
        >>> from emstream import PCA
        >>> PCA().set_partial_fit_request(sample_weight=True).get_metadata_routing().partial_fit.requests
        {'sample_weight': True}
        """
        return self._request("partial_fit", sample_weight)

    def set_score_request(self, *, sample_weight: Request) -> Self:
        """Says whether scikit-learn's metadata routing passes weights to `score`.

        Parameters
        ----------
        sample_weight : bool, str or None
            True to take them, False not to, or the name that they go by. None makes them an error.

        Returns
        -------
        self
            The estimator.

        Examples
        --------
        >>> from emstream import PCA
        >>> PCA().set_score_request(sample_weight=True).get_metadata_routing().score.requests
        {'sample_weight': True}
        """
        return self._request("score", sample_weight)

    def _request(self, method: str, alias: Request) -> Self:
        vars(self).setdefault("_weight_requests", {})[method] = alias
        return self


def _shown(value: object) -> str:
    text = " ".join(repr(redact(value) if isinstance(value, str) else value).split())
    return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}..."
