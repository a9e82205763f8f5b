"""Ready inputs for a model. Any other function of t will do as a signal too."""

from ._model.signals import rossler, sampled, sine, steps

__all__ = ["rossler", "sampled", "sine", "steps"]
