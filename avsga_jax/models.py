"""The paper's two models."""

from ._model.ready import gene, soft_bistable

__all__ = ["gene", "soft_bistable"]
