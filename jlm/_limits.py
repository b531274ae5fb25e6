"""The stated limits on problem size, checked before anything is allocated."""

MAX_REGIMES = 64
MAX_REGIONS = 12  # with plane or quadratic borders, whose cost grows with the cube
MAX_SEGMENTS = 2_000  # of a record, and so the regimes of a model that is not fitted by EM
MAX_RUNNING_SUMS = 2**27  # of a record's products: 2 GB
MAX_WEIGHT = 1e280  # and its inverse, for the largest sample_weight
MAX_COLUMNS = 1_000  # inputs plus outputs
MAX_ERROR_COLUMNS = 50  # with error bars or noise_power, where every row has a covariance to factorise
MAX_MOMENTS = 2**22  # K (Nd + Ny)², which every start holds several times over
MAX_INPUT_COMPONENTS = 256
MAX_SYMBOLS = 4_096  # of an alphabet, for all inputs together: every pass evaluates each in each regime
MAX_DYNAMIC_REGIMES = 12  # of a lagged system with unknown labels, whose chain has a state for each pair
MAX_LAG = 256  # of a lagged system, where it is the width of a band
MAX_SIGNAL_CELLS = 2**27  # in the widest table over a lagged system's rows: 1 GB
MAX_FORECAST_STEPS = 1_000
MAX_STARTS = 10_000
MAX_DENSE_ROWS = 20_000  # the paper's N x N affinity takes 3.2 GB here
MAX_SPARSE_ROWS = 5_000  # for SSC, which solves a lasso for each row and decomposes an N x N graph
MAX_INFORMATION_PARAMETERS = 3_000  # a Hessian costs one pass over the data for each parameter
MAX_SAMPLED_PARAMETERS = 300  # the posterior's first guess costs a pass over the data for each pair
MAX_DRAWS = 100_000
MAX_MODEL_BYTES = 2 * 10**9


def check_limit(what: str, value: int, limit: int, remedy: str) -> None:
    if value > limit:
        raise ValueError(f"{what} is {value:,}, above the limit of {limit:,}. {remedy}")
