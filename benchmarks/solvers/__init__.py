"""Our solvers and their peers. Each function sets one up on a case, and gives a `Job`."""
