"""The compiled core, one of _core_baseline, _core_avx2 and _core_avx512. cpp/osscal/ has shapes."""

from collections.abc import Callable, Sequence

from .arrays import Floats

_Progress = Callable[[int], None] | None
_Runs = Sequence[tuple[Floats, Floats]]  # each (u, y)
_Moments = tuple[Floats, Floats, Floats, Floats]  # mean, variance, and their gradients

HAS_OPENMP: bool
LANES: int
NUGGET_FLOOR: float
BIAS_JITTER: float

def supported_instruction_sets() -> list[str]: ...
def team_delay() -> float: ...
def fit(
    runs: _Runs, starts: Floats, threads: int, progress: _Progress, /, kernel: int = 0
) -> Floats:
    """A row a fit: θ, η, log-likelihood, evaluations, status, on a bound, rough."""

def profile_likelihood(
    u: Floats, y: Floats, phi: Floats, threads: int, /, kernel: int = 0
) -> tuple[float, Floats]: ...
def score_candidates(
    design: Floats,
    outputs: Floats,
    candidates: Floats,
    threads: int,
    progress: _Progress,
    /,
    kernel: int = 0,
) -> Floats: ...
def correlate(
    x: Floats, theta: Floats, normals: Floats, threads: int, /, kernel: int = 0
) -> Floats: ...
def shared_moments(
    design: Floats,
    outputs: Floats,
    candidates: Floats,
    choice: Sequence[int],
    points: Floats,
    threads: int,
    kernel: int,
    /,
) -> _Moments: ...
def correlations(a: Floats, b: Floats, theta: Floats, kernel: int, /) -> Floats: ...

class SurrogateBank:
    def __init__(self, runs: _Runs, hyperparameters: Floats, /, kernel: int = 0) -> None: ...
    def means_at(
        self, points: Floats, x: Floats, surrogate: Sequence[int], gradients: bool, threads: int, /
    ) -> _Moments: ...
    def covariances(
        self,
        points: Floats,
        x: Floats,
        surrogate: Sequence[int],
        cache_bytes: int,
        threads: int,
        progress: _Progress,
        /,
    ) -> _Moments: ...
    def means(self, points: Floats, gradients: bool, threads: int, /) -> _Moments: ...
    def moments(
        self,
        points: Floats,
        gradients: bool,
        cache_bytes: int,
        threads: int,
        progress: _Progress,
        /,
    ) -> _Moments: ...
    def summaries(self, leave_one_out: bool, threads: int, progress: _Progress, /) -> Floats: ...
    def cached_bytes(self) -> int: ...

class Field:
    def __init__(
        self,
        x: Floats,
        noise: Floats,
        repeats: float,
        scatter: float,
        log_weights: float,
        /,
        kernel: int = 0,
    ) -> None: ...
    def slopes(
        self,
        hyperparameters: Floats,
        residuals: Floats,
        variances: Floats,
        least_scale: float,
        threads: int,
        /,
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """The log density, its slopes in the rows' logarithms and the residuals, and the scale."""

    def inverse(self, hyperparameters: Floats, variances: Floats, threads: int, /) -> Floats: ...
    def log_likelihood(
        self,
        hyperparameters: Floats,
        residuals: Floats,
        variances: Floats,
        threads: int,
        progress: _Progress,
        /,
    ) -> Floats: ...
    def condition(
        self,
        hyperparameters: Floats,
        residuals: Floats,
        variances: Floats,
        other_x: Floats,
        threads: int,
        /,
    ) -> tuple[Floats, Floats, Floats, Floats, Floats]: ...
