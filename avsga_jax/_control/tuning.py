"""The numbers of moving Gaussians and of likelihoods that trade accuracy against time.

Cases named here are those of `tests/cases.py`. K is the number of components, τ the error allowed
in one step, and ε the regularisation. The lattice's numbers, and limits on input, stand beside
the code that uses them.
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
BLOWN_UP = 1e3  # a damped defect that no lack of components explains

# Moving Gaussians: which assembler ----------------------------------------------------------------

# How far H² may fall below its mean under a component that matters, before `auto` leaves exact
# moments. The paper's cases stay far within it; at 8e4, a sharp Hill function lost a factor 40.
WEIGHT_RANGE = 5e3

# Moving Gaussians: the sizes ----------------------------------------------------------------------

SIZES = (2, 3, 4, 6, 8, 12, 20, 32, 48, 72, 108, 160)  # 1.5 apart: nearer ones agree by chance
SHARES = (8, 30, 60, 100)  # tol/τ at each level, so that two sizes do not share a stepping error
LEAST_ERROR_PER_DEFECT = 0.02  # claimed even if two sizes agree

# Moving Gaussians: one step -----------------------------------------------------------------------

# ε/τ², and the error allowed in θ in units of √ε. Past the first pair θ turns chaotic along the
# directions that change no density. That keeps values and blurs derivatives, by 0.3% on gene. So
# the second is for the sizes that error control tries, which are
# never differentiated, and for a loose tol.
SMOOTH_STEPS, LONG_STEPS, LOOSE_TOL = (30, 0.2), (10, 2.0), 0.03
EPSILON_RANGE = 5e-13, 3e-5  # below, Cholesky's rounding wins; above, light components lag
MOST_EPSILON = 1e-3  # as raised for a size that is too small: without a cap, unstable froze
ROUNDING = 5e-17  # over ε, this is the noise in a velocity, which no shorter step would cure
MOST_ERROR_FLOOR = 0.1  # past this a size's own error no longer loosens the steps
FLOOR_SHARE = 0.03  # of that error, which a step may add to it
LEAST_RIDGE = 1e-7  # keeps M + εR definite when a weight starves
FRAME_RIDGE = 0.03  # keeps the frame from turning a density that is round

# Moving Gaussians: placing components -------------------------------------------------------------

NARROWEST_PIECE = 0.45  # of a split start: overlap makes a mixture flexible, so less gains nothing
MOST_DIRECTIONS = 4  # along which a start is split; more leave under two pieces along each
PROBE_REACHES = (1.0, 3.0, 30.0)  # in standard deviations: non-linearity may lie far from a start
LEAST_NONLINEARITY = 1e-4  # a direction's squared share of it, below which it counts as linear
FIT_DAMPING = 0.1  # of Gauss–Newton steps, times the distance still to go
START_FITS, RESEED_FITS, STATIONARY_FITS = 25, 4, 150  # such steps, from a fair, good or poor guess
DRAWS = 100  # from a lattice, for each component that is to be fitted to it
RESEED_OFFSET = 0.5  # of each half, in standard deviations: enough to part, and still refitted
RESEED_GAIN = 0.98  # the defect must fall to this share, or rounding would decide
LONGEST_WAIT = 16  # steps between reseedings that keep failing, each of which costs several steps
LOCKSTEP_WAIT = 4  # steps that a sweep's member waits for others to reseed with

# Moving Gaussians: errors that two sizes share ----------------------------------------------------

SMOOTH_RISE = 0.03  # what a smooth function may leave unexplained by its slopes, of its top rise
NEAR_END = 2.5  # in the working coordinate: a twelfth of the usual distance from the end
HIGH_BARRIER = 5.0  # in units of D; the solver follows a lower one unaided
KRAMERS_LAG = 5.0  # relaxation times before a flux is steady
KRAMERS_TRUST = 0.2  # in several variables the theory is rough, so only this share of it counts

# Stationary densities -----------------------------------------------------------------------------

LIGHTEST_WELL = -25.0  # the log weight below which a well gets no components
WELL_PANELS = 256  # of a line integral between two wells, on which their weights rest
MOST_CURL = 1e-7  # of a score that counts as a gradient: above rounding, below any tol
DOUBLINGS = 15  # of the slowest time within a well: hopping slower than that is not followed
RELAXATION_STEPS = 1500  # a density that has not settled by then is judged as it is
SPREADING = 1.4  # the growth of a variance in a doubling of time, of which free diffusion has 2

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
