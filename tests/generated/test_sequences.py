"""`predict` and `sequencesolve` against QuTiP, on generated sequences.

The noise is a field of either sign that is constant in each shot, so QuTiP needs two solves.
"""

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st
from sequence_reference import as_sequence, channel, random_items

import qfid_plugin as qf

pytestmark = pytest.mark.slow


@settings(max_examples=settings().max_examples // 6)
@given(
    seed=st.integers(0, 2**20),
    dim=st.sampled_from([2, 2, 3, 5]),
    length=st.integers(1, 7),
    lossy=st.booleans(),
    instants=st.booleans(),
    smooth=st.sampled_from([False, False, True]),
    field=st.sampled_from([0.02, 0.5]),
    name=st.sampled_from(["detuning", "amplitude"]),
)
def test_sequences_end_in_qutips_state(seed, dim, length, lossy, instants, smooth, field, name):
    items = random_items(seed, dim, length, lossy=lossy, instants=instants, smooth=smooth)
    start, target = (qutip.rand_ket(dim, seed=seed + n) for n in (0, 1))
    states = [channel(items, **{name: lambda t, b=b: b})(start) for b in (field, -field)]
    expected, sequence = qutip.expect(target.proj(), states), as_sequence(items)
    experiment = qf.Experiment(sequence, start, target)
    exact = qf.predict(experiment, {name: qf.TelegraphNoise(field, 0)})
    assert abs(exact.mean - np.mean(expected)) < exact.error + 1e-8 < 1e-6
    noise = {name: qf.RecordedNoise([0, 8], [[field] * 2, [-field] * 2], kind="field")}
    result = qf.sequencesolve(sequence, start, noise, target=target, engine="numpy", dt=0.01)
    assert result.samples[:, -1] == pytest.approx(expected, abs=1e-4)
    sampled = qf.predict(experiment, noise, engine="numpy", dt=0.01)
    assert sampled.mean == pytest.approx(np.mean(expected), abs=1e-4)
