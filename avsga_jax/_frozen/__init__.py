"""Frozen Gaussians: they stand still on a lattice, and only their weights vary.

The variational system is then linear, `ċ = A c`, and the method is a spectral Galerkin method.

| file            | job                                                       |
| --------------- | --------------------------------------------------------- |
| `tables.py`     | orthonormal functions on one interval, and their matrices |
| `axes.py`       | each variable's coordinate, ends and joints               |
| `weak_form.py`  | A, on a product of axes                                   |
| `box.py`        | finding the box, and following the density with it        |
| `start.py`      | any start, as weights                                     |
| `steps.py`      | one step of `ċ = A c`                                     |
| `propagator.py` | time stepping, in a box that follows                      |
| `linear.py`     | solving with A                                            |
| `stationary.py` | the null vector of A                                      |
| `passage.py`    | first passage, by the hazards at every step               |
| `slow.py`       | the rest of a passage, once the survivors have settled    |
| `modes.py`      | the eigenvalues of A                                      |
| `questions.py`  | rates, correlations, spectra and entropy production       |
| `mixture.py`    | back to Gaussians with weights that are not negative      |
| `ladder.py`     | the lattices that error control tries                     |
| `engine.py`     | a run of a solve, or of a stationary search               |
"""
