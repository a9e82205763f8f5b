"""Moving Gaussians: the A-VSGA of Chu and Hasegawa.

| in the paper                          | here                                              |
| ------------------------------------- | ------------------------------------------------- |
| the superposition of Gaussians P(x;θ) | `_density.gaussians.Gaussians`                    |
| the residual, and the system for θ̇    | `system.System`, `propagator.Propagator.system`   |
| the weight h⁴, which is our H²        | `moments.Moments`, `polynomials`                  |
| the Gaussian integrals                | `overlaps.gaussian_moments`, `overlaps.Overlaps`  |
"""
