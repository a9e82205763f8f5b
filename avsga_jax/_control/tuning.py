"""The numbers that trade accuracy against time, where several modules share them.

K is the number of components, and τ the error allowed in one step. Any other number stands beside
the code that uses it.
"""

# Time stepping ------------------------------------------------------------------------------------

CHECKPOINTS = 64  # of reverse mode, for each saved time: memory against recomputing
BOUNDED_STEPS = 4096  # between two saved times, for the adjoints that need a bound

# Error control ------------------------------------------------------------------------------------

FIXED_SHARE = 10  # tol/τ at a fixed size, so that stepping adds little to the size's own error
# What a fixed size is flagged at, since it makes no estimate. The paper's own sizes stay below
# this damped defect; gene at D = 0.1 with K = 3, which is off by over 1 in L1, passes it.
MOST_DEFECT = 0.5
MOST_UNDETECTED = 0.01  # the mass misplaced at discontinuities and ends
MOST_STATIONARY_ERROR = 0.1
LEAST_ERROR_PER_DEFECT = 0.02  # claimed even if two sizes agree

# Likelihoods --------------------------------------------------------------------------------------

# Sizes in one variable and in several. A fit climbs first on the single Gaussian, which is a
# hundred times cheaper; a traced call takes the second.
LIKELIHOOD_SIZES = (1, 8, 12, 20, 32), (1, 4, 9, 16, 32, 48)
LIKELIHOOD_UNKNOWNS = 400  # fewer than a solve's, since there is one for each row
LIKELIHOOD_CHECKPOINTS = 24  # the same
ROW_STEPS, SNAPSHOT_STEPS = 4096, 20_000  # a search must not hang on a wild trial of parameters
ROW_STOPS = 24  # in one transition; past these, error control alone finds a drive's breaks
TRANSITION_SPLIT = 1e-6  # in L1: wide pieces keep the tails, which a logarithm needs
LOCKSTEP = 1024, 256  # transitions at once, as Gaussians and as mixtures: memory against speed
FINE_TABLE = 192  # starts for single Gaussians, which are so cheap that the table need add no error
TABLE_NEIGHBOURS = 6  # nodes that a transition is interpolated between
TABLE_REACH, FEWEST_STRAYS = 1.5, 4  # from the starts' middle, in the width of 90% of them
OUTLIER_DEPTH = 100.0  # below the median log density: 14 standard deviations
# Of passage times: the sites along an axis in one variable and in more, and tol/τ with each.
TRIAL_SITES, TRIAL_SHARES = ((34, 46, 64, 90), (32, 42, 56, 72)), (300, 2000, 5000, 10_000)
FAINT_HAZARD = 300  # in τ, of a hazard times its time: before that its asymptotic form is better
# Depths below the peak, z²/2 for a normal, between which a mixture hands over to Laplace's method.
SHALLOW, DEEP = 10.0, 14.0

# Fits ---------------------------------------------------------------------------------------------

MOST_FORWARD = 10  # parameters; forward mode compiles in a third of the time, but costs for each
LOGLIK_NOISE = 0.05  # that adaptive steps leave in a value; a smaller loss does not reject a step
SETTLED_GAIN = 2e-4  # that a step promises, below which the climb ends: 0.02 standard errors
NEAR_TOP = 0.03  # the distance from the top, in standard errors, at which the rounds end
# A step changes a positive parameter by at most a factor e, which keeps trials solvable, and any
# other by its own size or by this many standard errors.
REACH = 20.0
REGRESSION_STEPS, REGRESSION_GAIN = 200, 0.01  # enough to halve a noise over 40 decades
REGRESSION_PATIENCE = 4  # steps down that end a run; a product of two parameters needs one
EULER_FITS = 0.02  # for each row, its distance from the true log-likelihood: the data are dense
ABSURD_GUESS = 1e3  # below the regression's log-likelihood, for each row: such a solve may be stiff
NOISE_SLOPE = 0.3  # for each row, of the log-likelihood in a noise's logarithm; too much gives 1
GLIMPSE = 12  # steps from a second start, in which it has to pass the best
RESTART_FACTORS = (1, 1e-2, 1e2, 1e-4, 1e4, 1e-6)  # of the guess, for a value on a flat edge
RESTART_TRIALS = 150, 20  # on those, with one Gaussian and with a mixture
BACKTRACKS = 14  # each at least halves a step, so they cover four decades
ROUNDS, ITERATIONS = 6, 40  # of L-BFGS; each round measures the curvature anew
OWN_ITERATIONS = 1000  # of a user's optimiser, which is often of first order
# The longest difference, in standard errors and reaches: one for curved valleys, one against noise.
SHORT_PROBE, LONG_PROBE = (0.3, 0.02), (1.0, 0.35)
GOOD_PARABOLA, USELESS_PARABOLA = 0.07, 0.3  # the share of the gradient's changes left unexplained
FLAT = 1e-9  # the least eigenvalue of the scores' correlation matrix that is not rounding
SLIGHT_ERROR = 3e-3  # in the terms, which still leaves the curvature as it is
WIDEST_ERROR = 5.0  # the standard error of a logarithm, past which its parameter is unknown
