"""`annotate` on IBM's default schedules, beside one noiseless run of `qutip.sesolve`.

Needs Qiskit 1.4 (the extra `pulse`), and the extra `fast` for the sampled rows.
"""

import warnings
from math import tau

import qutip
from qiskit.providers.fake_provider import Fake7QPulseV1

import qfid_plugin as qf
from qfid_plugin.qiskit import ControlNoise, Device, annotate, to_sse

from timing import side_by_side


def noise(scale):
    return ControlNoise(
        amplitude=scale * qf.QuasiStaticNoise(0.01),
        detuning=scale * qf.OUFieldNoise(tau * 200e3, 100e-9),
        phase=scale * qf.OUPhaseNoise(300, 1e7, stationary=True),
        shared="phase",
    )


def row(backend, gate, qubits, scale, repeats, relaxation=False):
    schedule = backend.defaults().instruction_schedule_map.get(gate, qubits)
    device = Device.from_backend(backend, qubits, relaxation=relaxation)
    sse = to_sse(schedule, device, noise(scale))

    def ours():
        return annotate(schedule, device, noise(scale), seeds=0, progress_bar=False)

    def peer():
        qutip.sesolve(sse.H, qutip.qeye(sse.H.dims[0]), sse.tlist, options=sse.options)

    note = ours().metadata["qfid"]
    own, theirs = side_by_side(ours, peer, repeats=repeats)
    levels = "three levels" + ", T1 and T2" * relaxation
    case = f"`{gate}`, {levels}, infidelity {note['infidelity']:.1e} ({note['method']})"
    print(f"| {case} | {own} | {theirs} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", DeprecationWarning)
    snapshot = Fake7QPulseV1()
    print("| Case | `annotate`, warm | `sesolve`, no noise |\n|---|---|---|")
    row(snapshot, "x", [0], 1.0, 7)
    row(snapshot, "cx", [0, 1], 0.2, 3)
    row(snapshot, "cx", [0, 1], 0.2, 3, relaxation=True)
    row(snapshot, "cx", [0, 1], 1.0, 3)
    row(snapshot, "cx", [0, 1], 1.0, 3, relaxation=True)
