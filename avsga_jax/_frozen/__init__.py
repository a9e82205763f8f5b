"""Frozen Gaussians: they stand still on a lattice, and only their weights vary.

The variational system is then linear, `ċ = A c`, and the method is a spectral Galerkin method. All
of it is written once, for NumPy and for JAX; see `_ground/backend.py`.

| file            | job                                                       |
| --------------- | --------------------------------------------------------- |
| `tables.py`     | orthonormal functions on one interval, and their matrices |
| `axes.py`       | those matrices in a given box                             |
| `variables.py`  | the kinds of variable: open, periodic and walled          |
| `integers.py`   | one more: a window on the integers, or else Gaussians     |
| `layout.py`     | which kind each variable is                               |
| `terms.py`      | the terms of the operator                                 |
| `transfers.py`  | where one kind of jump takes the density                  |
| `jumps.py`      | the term of all the jumps                                 |
| `weak_form.py`  | A, as the sum of its terms                                |
| `assembler.py`  | those terms, from the model's values at the nodes         |
| `box.py`        | finding the box, and following the density with it        |
| `start.py`      | any start, as weights                                     |
| `steps.py`      | one step of `ċ = A c`                                     |
| `travel.py`     | a box that moves and widens within a step                 |
| `stepper.py`    | time stepping, in a box that follows                      |
| `explosion.py`  | whether the process runs away                             |
| `late.py`       | late times, from the slowest modes                        |
| `gaps.py`       | propagators over the gaps of a series                     |
| `one_box.py`    | the search for one box that holds a whole series          |
| `linear.py`     | solving with A                                            |
| `stationary.py` | the null vector of A                                      |
| `profile.py`    | one variable's stationary density, by quadrature          |
| `tails.py`      | its mixture and its rates, however heavy the tails        |
| `scores.py`     | that mixture's derivatives                                |
| `passage.py`    | first passage, by the hazards at every step               |
| `slow.py`       | the rest of a passage, once the survivors have settled    |
| `corridor.py`   | a likelihood's passages between two walls, in one box     |
| `backward.py`   | the starts, the box and the lattices of a backward solve  |
| `exits.py`      | the chance and the mean time of leaving, from every start |
| `expected.py`   | the mean of a payoff, from every start                    |
| `marcher.py`    | its time steps, in a box that stays                       |
| `payoffs.py`    | a payoff, as a vector on the lattice                      |
| `tilt.py`       | a change of measure, for a payoff that grows              |
| `elimination.py`| a chain's mean times, however rare its exit               |
| `modes.py`      | the eigenvalues of A                                      |
| `questions.py`  | rates, correlations, spectra and entropy production       |
| `mixture.py`    | back to Gaussians with weights that are not negative      |
| `sizes.py`      | the lattices that error control tries                     |
| `scope.py`      | the models that a lattice serves                          |
| `engine.py`     | a solve or a stationary density, on one lattice or to tol |
"""
