"""What defines one training run, and what it yields."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Settings:
    rate: float = 1e-2
    dt_min: float = 1e-3
    dt_max: float = 1e-1
    pool: int = 1
    segments: int = 1
    hold: str = "zoh"
    size: int = 64
    timescales: int = 16
    readout_scale: float = 1.0  # of C at the start
    s4d_dynamics_share: float = 0.1  # of the rate, for its A and dt
    s4d_on_convolve: bool = False  # the same numbers as by FFT, sooner
    channels: int = 32
    depth: int = 3  # with 0, the layer alone
    front_size: int = 0
    front_reads: int = 1
    front_dropout: float = 0.0
    dropout: float = 0.0
    smoothing: float = 0.0
    weight_decay: float = 0.05
    # For systems. They are not in the repr, which names the checkpoints of other trials.
    matrix_rate: float = field(default=0.0, repr=False)
    batch: int = field(default=0, repr=False)
    window: int = field(default=0, repr=False)


@dataclass(frozen=True)
class Trial:
    stage: str
    task: str
    model: str
    seed: int = 0
    epochs: float = 0.0
    settings: Settings = Settings()
    minutes: float = 0.0  # in place of epochs
    cores: int = 1

    @property
    def is_tested(self) -> bool:
        """Runs that choose or vary settings never see a test set."""
        return self.stage not in ("tune", "vary")


@dataclass(frozen=True)
class Outcome:
    seconds: float  # in training alone: processor time on one core, and by the clock on more
    steps: int
    parameters: int
    validation_loss: float
    validation_score: float
    test_scores: dict[str, float] = field(default_factory=dict)
