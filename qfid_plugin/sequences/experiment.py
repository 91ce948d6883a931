"""What a lab repeats: a start, a sequence and an outcome."""

from collections.abc import Sequence

from .._arguments import MatrixLike, StateLike
from .step import Step
from .train import Train, read_train


class Experiment:
    """A sequence, the state that it starts from, and the outcome that counts as a success.

    Its value, which `predict` gives, is the probability of that outcome. It is immutable.

    Args:
        sequence: A list of `Step`s and unitaries. A unitary is perfect and takes no time.
        psi0: A normalised ket or a density matrix. A mixed one needs a `target`.
        target: A ket, or an operator 0 ≤ P ≤ 1 such as a projector. By default it is the state
            that the sequence reaches without noise and losses.

    Examples:
        >>> import qutip, qfid_plugin as qf
        >>> X, Z = qutip.sigmax(), qutip.sigmaz()
        >>> wait = qf.Step(0 * Z, 2.0, couplings={"detuning": Z / 2})
        >>> qf.Experiment([wait, X, wait], (qutip.basis(2, 0) + qutip.basis(2, 1)).unit())
        <Experiment of 3 steps and duration 4 in dimension 2>
    """

    def __init__(
        self,
        sequence: Sequence[Step | MatrixLike],
        psi0: StateLike,
        target: StateLike | None = None,
    ) -> None:
        if psi0 is None:
            raise TypeError("psi0 must be a state. For the fidelity of a gate, use sequencesolve.")
        self._train = read_train(sequence, psi0, target, is_fidelity=False)
        self._sequence, self._psi0, self._target = tuple(sequence), psi0, target

    @property
    def sequence(self) -> list[Step | MatrixLike]:
        """The steps and unitaries, as a new list."""
        return list(self._sequence)

    @property
    def psi0(self) -> StateLike:
        """The start, as it was given."""
        return self._psi0

    @property
    def target(self) -> StateLike | None:
        """The outcome that counts as a success, as it was given."""
        return self._target

    @property
    def duration(self) -> float:
        """How long the sequence lasts."""
        return self._train.duration

    def __repr__(self) -> str:
        size = f"{len(self._sequence)} steps and duration {self.duration:.6g}"
        return f"<Experiment of {size} in dimension {self._train.measure.dim}>"


def train_of(experiment: Experiment) -> Train:
    """The experiment as it was read. This is for the package's own use, so it is no member."""
    return experiment._train
