"""The fidelity of a driven qubit under coloured noise, beside what a Lindblad equation predicts."""

import matplotlib.pyplot as plt
import numpy as np
import qutip

import qfid_plugin as qf

H, psi0 = qutip.sigmax(), qutip.basis(2, 0)
times = np.linspace(0, 10, 51)
cases = {
    "Amplitude noise (commutes with H)": (qutip.sigmax(), qf.OUPhaseNoise(gamma=0.2, k=0.1)),
    "Detuning noise (does not commute)": (qutip.sigmaz(), qf.OUFieldNoise(sigma=0.2, tau=2.0)),
}

figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
for ax, (title, noise) in zip(axes, cases.items(), strict=True):
    result = qf.fidsolve(H, psi0, times, [noise], seeds=1)
    print(f"\n{title}\n{result}")
    print(f"The final mean is {result.mean[-1]:.3f}; Lindblad gives {result.lindblad[-1]:.3f}.")
    print(f"{result.distribution().cdf(0.9):.0%} of shots end below F = 0.9.")
    result.plot(ax).set_title(title)

figure.savefig("quickstart.png", dpi=120)
print("\nSaved quickstart.png")
