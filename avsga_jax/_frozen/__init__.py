"""Frozen Gaussians: they stand still on a lattice, and only their weights vary.

The variational system is then linear, `ċ = A c`, and the method is a spectral Galerkin method.

| file            | job                                                             |
| --------------- | --------------------------------------------------------------- |
| `tables.py`     | orthonormal functions on one interval, and their matrices       |
| `axes.py`       | each variable's coordinate, ends and joints, and its axis in a box |
| `weak_form.py`  | A, on a product of axes                                         |
| `box.py`        | finding the box, and following the density with it              |
| `propagator.py` | time stepping                                                   |
| `mixture.py`    | back to Gaussians with weights that are not negative            |
"""
