"""What a SciPy user would write for `counts`: sparse finite volumes on a box chosen by hand."""

import numpy as np
from scipy import sparse, stats
from scipy.sparse import linalg

from ..problems import counts_errors
from ..trials import Job


def counts(cells: int, side: float = 150.0) -> Job:
    h = side / cells
    x = h * (np.arange(cells) + 0.5)
    points = np.stack(np.meshgrid(x, x, indexing="ij")).reshape(2, -1)

    def call() -> tuple[np.ndarray, np.ndarray]:
        one, made = sparse.identity(cells), 2 + 80 * 900 / (900 + points[::-1] ** 2)
        step, operator = sparse.diags([-1.0, 1.0], [0, 1], (cells - 1, cells)), 0
        for i, across in enumerate((sparse.kron(step, one), sparse.kron(one, step))):
            drift, diffusion = map(sparse.diags, (made[i] - points[i], (made[i] + points[i]) / 2))
            operator += across.T @ (abs(across) @ drift / 2 - across @ diffusion / h) / h
        start = stats.multivariate_normal([70, 15], [50, 15]).pdf(points.T)
        later = linalg.expm_multiply(operator, start / start.sum(), 0, 20, 21)[-1]
        pinned = operator - sparse.diags(np.arange(cells**2) == later.argmax(), dtype=float)
        return later, linalg.spsolve(pinned.tocsc(), 1.0 * (later == later.max()))

    def judge(result: tuple[np.ndarray, np.ndarray]) -> dict:
        later, last = (p / p.sum() for p in result)
        offsets = points.T - points @ last
        return counts_errors(points @ later, points @ last, (offsets.T * last) @ offsets)

    return Job(call, judge)
