"""Frozen Gaussians: they stand still on a lattice, and only their weights vary.

The variational system is then linear, `ċ = A c`, and the method is a spectral Galerkin method.

| file            | job                                                       |
| --------------- | --------------------------------------------------------- |
| `tables.py`     | orthonormal functions on one interval, and their matrices |
| `axes.py`       | each variable's coordinate, ends and joints               |
| `weak_form.py`  | A, on a product of axes                                   |
| `box.py`        | finding the box, and following the density with it        |
| `start.py`      | any start, as weights                                     |
| `propagator.py` | time stepping                                             |
| `stationary.py` | the null vector of A                                      |
| `mixture.py`    | back to Gaussians with weights that are not negative      |
| `engine.py`     | a run, and the lattices that error control tries          |
"""
