"""Step control and the engines under noise that is not Gaussian, or is recorded."""

import importlib.util

import numpy as np
import pytest
import scipy.linalg

import qfid_plugin as qf
from qfid_plugin.methods.montecarlo.engines.compiled import draws
from qfid_plugin.noise.paths import Paths, Routines
from qfid_plugin.noise.random.seeds import Seeds

from systems import PLUS, ZERO, X, Y, Z

needs_numba = pytest.mark.skipif(not importlib.util.find_spec("numba"), reason="needs Numba")
ENGINES = [pytest.param("compiled", marks=needs_numba), "numpy", "ssesolve"]


@pytest.mark.slow
@needs_numba
@pytest.mark.parametrize("rates", [[0], [0.3], [400], [0.1, 3, 0, 20, 7], [0.1] * 600])
def test_compiled_jumps_are_numpys(rates):
    process = sum(qf.TelegraphNoise(1 / (1 + i), rate) for i, rate in enumerate(rates))
    paths, seeds = Paths([process], np.linspace(0, 1, 2100) ** 2), Seeds.from_argument(1, 100)
    fast = Routines(draws.draw, draws.recur, draws.integrate_jumps)
    for (_, ours), (_, theirs) in zip(
        paths.segments(seeds, fast), paths.segments(seeds), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-12)
        assert np.ptp(ours) > 0


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
def test_replaying_the_paths_repeats_the_trajectories(engine):
    H, times = [X, [Y, np.sin]], [1, 1.1, 2]
    noise = [(Z, qf.OUPhaseNoise(0.3, 1)), (Y, qf.TelegraphNoise(0.3, 2))]
    options = {"e_ops": [X, Z], "engine": engine}
    run = qf.ssesolve(H, ZERO, times, noise, ntraj=4, seeds=1, **options)
    again = qf.ssesolve(
        H, ZERO, times, list(zip([Z, Y], run.recordings(), strict=True)), dt=run.dt, **options
    )
    assert again.noise == pytest.approx(run.noise, abs=1e-14)
    # QuTiP's scheme also reads the variance of a step, which four paths only estimate.
    tolerance = 5e-3 if engine == "ssesolve" else 1e-12
    assert np.array(again.runs_expect) == pytest.approx(np.array(run.runs_expect), abs=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("rows", [1, 3])
def test_each_recorded_field_runs_once_in_order_with_its_mean(engine, rows):
    times = np.array([0, 0.37, 0.3701, 1.2, 2])
    fields = np.array([[0.5, 9e3, 0.8, 0.2, 0], [0.5, 0, 0.5, 0.5, 0], [1, -4e3, 0, 2, 0]])[:rows]
    noise = (Z, qf.RecordedNoise(times, fields, kind="field"))
    result = qf.fidsolve(X, ZERO, [0, 2], noise, engine=engine)
    expected = []
    for row in fields:
        state = ZERO
        for b, width in zip(row, np.diff(times), strict=False):
            state = (-1j * width * (X + b * Z)).expm() * state
        expected.append(abs(state.overlap((-2j * X).expm() * ZERO)) ** 2)
    assert result.samples[:, -1] == pytest.approx(
        expected, abs=2e-4 if rows == 1 else 0.01 * np.std(expected)
    )


def test_the_step_is_checked_on_the_last_rows_of_a_recording_too():
    fields = np.zeros((600, 2))
    fields[-20:] = 8
    noise = (Z, qf.RecordedNoise([0, 1], fields, kind="field"))
    result = qf.fidsolve(3 * X, ZERO, [0, 1], noise, engine="numpy")
    turned = scipy.linalg.expm(3j * X.full()) @ scipy.linalg.expm(-1j * (3 * X + 8 * Z).full())
    error = abs(result.mean[-1] - (580 + 20 * abs(turned[0, 0]) ** 2) / 600)
    assert 0 < error < 1.5 * result.step_error[-1] < result.stderr[-1]


class RareKicks(qf.NoiseProcess):
    """One path in fifty turns by a radian, at a random time."""

    def sample_paths(self, times, ntraj, rng):
        return 1.0 * (times > rng.uniform(0, 50, (ntraj, 1)))


@pytest.mark.slow
def test_qutips_engine_follows_rare_kicks():
    problem = (0.1 * Z, PLUS, np.linspace(0, 1, 3), (Z, RareKicks()))
    kicked = qf.ssesolve(*problem, engine="numpy", ntraj=500, seeds=1)
    seeds = [kicked.seeds[i] for i in np.flatnonzero(kicked.noise[:, 0, -1])[:3]]
    run = qf.ssesolve(*problem, e_ops=X, engine="ssesolve", ntraj=3, seeds=seeds)
    assert run.runs_expect[0][:, -1] == pytest.approx([np.cos(2.2)] * 3, abs=0.1)


def test_a_squared_field_on_a_driven_qubit():
    noise = (Z / 2, qf.QuasiStaticNoise(0.8).map(np.square))
    result = qf.fidsolve(X / 2, ZERO, [0, 2], noise, engine="numpy", ntraj=4000, seeds=1)
    ideal = (-1j * X).expm() * ZERO
    points, weights = np.polynomial.hermite_e.hermegauss(60)
    values = [
        abs(ideal.overlap((-1j * (X + b * Z)).expm() * ZERO)) ** 2 for b in (0.8 * points) ** 2
    ]
    assert abs(result.mean[-1] - np.average(values, weights=weights)) < 4 * result.stderr[-1]
