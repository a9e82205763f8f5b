"""A fit as a header and arrays. The names here are the file format."""

import numpy as np

from .._inference.result import Fit
from .archive import Archive, entry
from .stored_model import restore_model, store_model
from .stored_values import restore_values, store_values
from .version import version

_PLAIN = {"ok": bool, "message": str, "components": int}


def store_fit(fit: Fit) -> Archive:
    arrays = {name: np.asarray(getattr(fit, name)) for name in ("cov", "loglik", "residuals")}
    header = {"class": "Fit", "written_by": version(), "names": list(fit.names)}
    header |= {name: getattr(fit, name) for name in _PLAIN}
    for name in ("params", "stderr"):  # as arrays, since JSON has no infinity
        values = {k: np.asarray(v) if np.isscalar(v) else v for k, v in getattr(fit, name).items()}
        header[name] = store_values(values, name, arrays)  # type: ignore[assignment]
    settings = store_values(dict(fit._settings), "settings", arrays)
    return Archive(
        {**header, "model": store_model(fit.model, arrays), "settings": settings}, arrays
    )


def restore_fit(stored: Archive) -> Fit:
    header = stored.header

    def values(name: str) -> dict[str, object]:
        found = restore_values(entry(header, name, dict), stored)
        return {k: float(v) if getattr(v, "ndim", 1) == 0 else v for k, v in found.items()}

    names, cov, residuals = (
        entry(header, "names", list),
        stored.array("cov"),
        stored.array("residuals"),
    )
    if cov.ndim != 2 or len(cov) != cov.shape[1] or residuals.size != len(residuals) * len(names):
        raise ValueError("the fit's arrays do not have the shapes of its names")
    return Fit(
        **{name: entry(header, name, kind) for name, kind in _PLAIN.items()},
        params=values("params"),
        stderr=values("stderr"),
        cov=cov,
        loglik=float(stored.array("loglik", ())),
        residuals=residuals,
        names=tuple(map(str, names)),
        model=restore_model(entry(header, "model", dict), stored, ()),
        _settings=tuple(values("settings").items()),
    )
