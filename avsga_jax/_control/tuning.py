"""The numbers that trade accuracy against time, each with its reason.

Cases named here are those of `tests/cases.py`. K is the number of components, τ the error allowed
in one step, and ε the regularisation. Limits on input, and the nodes of a quadrature rule, stay
beside the code that they define.
"""

# Time stepping ------------------------------------------------------------------------------------

CHUNK = 32  # saved times in a plain call's one program: more wastes padding, fewer visits the host
CHECKPOINTS = 64  # of reverse mode, for each saved time: memory against recomputing
FEW_INPUTS = 6  # numbers in a gradient; up to here forward mode runs about as fast as reverse
# A solve has stalled if this many attempts cover less than this share of the way to a saved time.
# A NaN or a blow-up would otherwise use up all the steps, and the default adjoint has no bound.
CRAWL_STEPS, CRAWL_SHARE = 500, 2e-3
DRIVE_SAMPLES = 4096  # over the span, to find where a drive turns; pulses are found by bounds

SLICE_SECONDS = 0.1  # that steps may run between two looks at the clock, under a deadline

# Error control ------------------------------------------------------------------------------------

MOST_FAILURES = 2  # in a row: one may be the size's fault, and each further costs a compilation
GAIN, PATIENCE = 0.7, 2  # a ladder that may stall ends when so many rungs fail to gain this share
MOMENT_SHARE = 10  # times tol: the error allowed in a mean or a variance, relative to the spread
MOST_DOUBTED = 2  # rungs of a ladder that meet tol in all but the moments: heavy tails never will
# Times the gap between two rungs' moments. Where the tails decide them, each rung adds only a part
# of what both lack. Heavier tails than this allows for leave gaps that are plainly too large.
TAIL_DOUBT = 1.5
BULK_LEVERAGE = 4.0  # a variance's relative error over the L1 error, if that lies two sds out
FIXED_SHARE = 10  # tol/τ at a fixed size, so that stepping adds little to the size's own error
# What a fixed size is flagged at, since it makes no estimate. The paper's own sizes stay below
# this strain; gene at D = 0.1 with K = 3, which is off by over 1 in L1, passes it.
MOST_STRAIN = 0.5
MOST_UNDETECTED = 0.01  # the mass misplaced at jumps and ends
MOST_STATIONARY_ERROR = 0.1
BLOWN_UP = 1e3  # a strain that no lack of components explains

# Moving Gaussians: which assembler ----------------------------------------------------------------

STEEPEST_WEIGHT = 4  # the degree of H: gene has 4; at steep's 8, H² drowns out one well
DEAREST_MOMENTS = 3.0  # what exact moments may cost, in collocations, at TYPICAL_SIZE components
TYPICAL_SIZE = 16
# How far H² may fall below its mean under a component that matters, before `auto` leaves exact
# moments. The paper's cases stay far within it; at 8e4, a sharp Hill function lost a factor 40.
WEIGHT_RANGE = 5e3
MOST_WEIGHTED = 3  # sizes under the weight H² before it is blamed, and collocation is tried

# Moving Gaussians: the ladder ---------------------------------------------------------------------

SIZES = (2, 3, 4, 6, 8, 12, 20, 32, 48, 72, 108, 160)  # 1.5 apart: nearer ones agree by chance
# The first size with a chance at tol = 1e-3, for one non-linear direction in few variables and in
# many, and for several. Starting lower would only compile more.
FIRST_SIZE, FIRST_SIZE_IN_MANY, FIRST_SIZE_IF_SEVERAL = 8, 6, 12
SHARES = (8, 30, 60, 100)  # tol/τ on each rung, so that two rungs do not share a stepping error
MOST_UNKNOWNS = 1400  # K·B, whose cube a step costs
MOST_WORK = 3e12  # floating-point operations on one rung: about a minute on two cores
GIVE_UP_STRAIN = 500  # in units of tol: a size so strained cannot meet it, and is left early
HEADWAY = 1.2  # a larger size that gets no farther than this runs on, as the model may be to blame
ERROR_PER_STRAIN = 0.1  # as a rule, and used to skip sizes; slow hopping gives more
LEAST_ERROR_PER_STRAIN = 0.02  # claimed even if two sizes agree

# Linear models, and the linear part of a model ----------------------------------------------------

LINEAR_SHARES = (1e4, 1e7)  # tol/τ: the steps' errors are added up, and small ones cost little
LEAST_LINEAR_TAU = 1e-14  # below this, rounding would reject every step
LINEAR_STEPS = 100_000  # explicit ones, a second or two: then the model is stiff
CORE_PROBES, CORE_REACH = 1024, (0.1, 1e6)  # in the start's standard deviations: a bend may be far
LEAST_COUPLING = 1e-7  # of the model's terms: well above their rounding
COUPLING_PROBES = 4096  # along the solution, at which core and rest must make up the whole model
REST_SHARE = 0.01  # of tol, for each of: the rest, a coupling that is left out, dropped components

# Moving Gaussians: one step -----------------------------------------------------------------------

# ε/τ², and the error allowed in θ in units of √ε. Past the first pair θ turns chaotic along the
# directions that change no density. That keeps values and blurs derivatives, by 0.3% on gene. So
# the second is for a ladder's rungs, which are never differentiated, and for a loose tol.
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

# Frozen Gaussians: which engine -------------------------------------------------------------------

FAR_TOO_MANY = 5000  # unknowns for moving Gaussians: such a number is meant as a lattice's size
TIGHTEST_MOVING = 1e-7  # a tol below this is lost to rounding in M, which a lattice does not have
REFEREE_SHARE = 10  # of tol, that a lattice must meet to give a moving solve's true error
REFEREE_WORK = 1e11  # on one of its rungs, a few seconds: past that a second size is cheaper
MOST_REFEREED = 3  # moving sizes, each a compilation, before the referee's own answer is given

# Frozen Gaussians: one axis -----------------------------------------------------------------------

# In spacings. Wider Gaussians leave less ripple, here 1e-10 on an open axis, but are worse
# conditioned: 1e9 on a cut one, whose ends need the width.
OPEN_WIDTH, CUT_WIDTH = 1.1, 1.3
OVERHANG = 5  # sites past a cut end; with 3 the error stalls at 1e-4
STIFFEST = 1.5  # times an open axis's fastest rate; a cut end has 40, which would set the step
FEWEST_SITES = 8  # in a piece, most of which the guards at its ends take
LEAST_NU = 0.02  # in the power ν − 1 at an end: below this nearly all the mass lies within 1e-20
MOST_JOINTS = 4  # along one variable; each costs two overhangs

# Frozen Gaussians: the box ------------------------------------------------------------------------

OVER_RIPPLE = 10  # the mass at a node counts from this many times the ripple, which must not
FAINTEST, HIGHEST_LEVEL = 1e-6, 0.03  # that level's bounds: in units of τ, and of a node's mean
GUARD = 2.0  # spacings at each face that the density must keep out of
MOST_OVERFLOW = 3.0  # of the level, in the last spacing: past this a step is taken again
GROWTH, STATIONARY_GROWTH = 0.1, 0.15  # of a crowded side: less wastes steps, more wastes sites
MOST_SPARE = 0.28  # of a box, before it shrinks; it has to exceed what a growth leaves
NEAR_WALL = 0.08  # of a box: a nearer wall is taken in, and a nearer joint given room
RUNAWAY = 20.0  # times the usual speed, at a face: a linear drift gives up to 13
FIRST_REACH, FIRST_FITS = 5.0, 4  # standard deviations of a first box, and refittings of it
SHRINKING = 0.7  # of a box in which the stationary density is not resolved at all
IMAGES = (12, 3, 1, 1)  # periods on each side that a start is summed over, with 1 to 4 circles
MOST_BOXES = 50  # in the search for a stationary density: enough to grow a millionfold

# Frozen Gaussians: one step -----------------------------------------------------------------------

FABER_TERMS = 32  # more make longer steps, but then the box cannot follow between them
IMPLICIT_SHARE = 0.2  # of τ, for an implicit step: the errors of a few add up before they decay
EXPLICIT_SHARE = 0.01  # of τ, for an explicit step, whose error is ripple that misleads the box
OCCUPIED, HEADROOM = 0.01, 1.5  # the drift is cut off this far above any on τ·OCCUPIED of the peak
FROZEN_CHUNK = 8  # as CHUNK, in one variable; in more a saved time is too dear to pad
MOST_ROUGHNESS = 0.2  # past this a lattice is unstable, as van der Pol's was, and is given up
PASSING_ROUGHNESS = 0.1  # the share that counts of a roughness between two saved times
LEAST_IMPORTANCE = 0.03  # of an error in the survivors, however few, so that they stay about right
MOST_HELD = 0.01  # the mass at an end that cannot be left; less shows as roughness

# Frozen Gaussians: back to a mixture --------------------------------------------------------------

# Gaussians for each site at τ = 1e-4, in one to four variables. With fewer the weights swing below
# zero, and at 1.35 clipping them was most of toggle's error; but memory grows as the N-th power.
OVERSAMPLING = (1.7, 1.7, 1.5, 1.35)
CANCELLINGS = 8  # of negative weights against their neighbours: a ripple is a few sites long
RIPPLE_MARGIN = 20  # their ripple is 2τ over this
CROWDING = 1.8  # Gaussians added towards a wall, for each factor e in 1/τ
CROWD_DEPTH = 3.0  # in y from the box's middle: where even spacing in x gives way to that in y
DEEPEST = 60.0  # in the logarithm of the distance to a wall: wider components would spoil moments

# Frozen Gaussians: the ladder ---------------------------------------------------------------------

FIRST_SITES = (44, 34, 28, 20)  # along an axis at tol = 1e-3, in one to four variables
LATTICE_SHARES = (10, 25, 60, 100)  # tol/τ on each rung, so that two do not share an error
REFINEMENT = 1.25, 1.8  # of an axis between rungs: nearer lattices agree by chance
CAPACITIES = {1: (96, 288), 2: (64, 108)}  # to which a small lattice is padded
MOST_SITES = 800, 500  # along an axis, in one variable and in more
MOST_LATTICE_WORK = 4e12  # floating-point operations on one rung: about two minutes on two cores
# The share of the gap between two lattices that is put down to the finer: this many times the
# ratio of their roughnesses, and at least this. With all of it, lorenz needs a third, dearest rung.
KEPT_PER_GAIN, LEAST_KEPT = 3.0, 0.05
PLAINLY_COARSE = 10  # times tol, in roughness and lost mass, at which a fixed lattice is flagged
MOST_DENSE = 2500  # sites, up to which A is formed and factorised
GMRES = 60, 10, 1e-10  # vectors, restarts and residual: slow modes need the first and the last
STATIONARY_STEPS = 300  # that such a solve is taken to cost
HOPPING_AGREEMENT = 0.25  # between two lattices' hopping times, which rounding or ripple would set
MOST_HOPPING_DOUBT = 10.0  # roughness times hopping time over a well's own, on a fixed lattice

# First passage ------------------------------------------------------------------------------------

PASSAGE_CHUNK, PASSAGE_STEPS = 256, 1024  # at a time in a plain call; at least, in a traced one
PASSAGE_SHARE = 300  # tol/τ at a fixed size: at 50, a derivative in a wall was off by 0.4 tol
HAZARD_SHARE = 1.0  # of τ, between polynomials of degree 4 and 5 over a step; the second is kept
MOST_DECAY = 2.0  # of the log survival in a step, which six nodes still integrate to 1e-12
DRAINED = 1e-3  # of τ: fewer survivors than this are left to Pareto's law
SETTLED = 0.02  # their change in L1 over a time as long again, below which linear solves take over
SLOW_MODES = 8  # that those keep: one for each well, and some for what is left of the others
TAIL_PIECES, TAIL_DECAY = 128, 40.0  # of a tail, and the fall of the log survival over them
WIDEST_TRAP = 0.18  # of a well, in the logarithm of its distance from an end: five widths from it
HORIZON = 1e30  # times the soonest passage, by which an endless one has to be over
RARE_END = 0.01  # a probability below which an end's mean time has to meet tol only in proportion

# Rates, correlations and spectra ------------------------------------------------------------------

MOST_DIAGONALISED = 800  # sites, up to which all of A is; past that only a Krylov subspace
FAST_POWERS, KRYLOV_SIZES = 12, (30, 60, 120, 240, 480)  # of A, and of exp(hA), for each vector
MOST_ALIKE = 4  # equal rates that a subspace can tell apart, as four like variables have
SPECTRUM_FLOOR = 1e-3  # of a Lorentzian with the same variance; tol of this is near the ripple
ROUGHEST_MODE = 0.3  # past this a mode is the lattice's own, and not the model's

# Stationary densities -----------------------------------------------------------------------------

MOST_WELLS = 24  # each needs its own components, and the ladder ends at 160
PROBES, SLIDES = 256, 500  # enough to cover 17 decades of distance, and to come back from there
PROBE_REACH = 25.0  # in the logarithm of a bounded variable, past which x rounds onto its end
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
ROW_STOPS = 24  # in one transition; past these, error control alone finds a drive's jumps
TRANSITION_SPLIT = 1e-6  # in L1: wide pieces keep the tails, which a logarithm needs
LOCKSTEP = 1024, 256  # transitions at once, as Gaussians and as mixtures: memory against speed
FINE_TABLE = 192  # starts for single Gaussians, which are so cheap that the table need add no error
TABLE_NEIGHBOURS = 6  # nodes that a transition is interpolated between
TABLE_REACH, FEWEST_STRAYS = 1.5, 4  # from the starts' middle, in the width of 90% of them
OUTLIER_DEPTH = 100.0  # below the median log density: 14 standard deviations
# Of passage times: the sites along an axis in one variable and in more, and tol/τ with each.
TRIAL_SITES, TRIAL_SHARES = ((34, 46, 64, 90), (32, 42, 56, 72)), (300, 2000, 5000, 10_000)
TRIAL_STEPS = 512, 2048  # for one set of conditions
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
