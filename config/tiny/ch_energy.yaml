# Example 1, Cahn-Hilliard: the energy as a mixture separates, by scheme and step.
model: {name: cahn_hilliard, epsilon: 0.05, mobility: 0.1, gamma0: 1}
grid: {shape: [16, 16], length: [pi/4, pi/4]}
initial: {phi: 0.001*(2*rand() - 1)}
seed: 0
time: {t_end: 2, relaxation: false}
output: {times: {every: 0.025}, snapshots: [2]}
sweep:
  - {time.scheme: [gauss6], time.dt: [0.05]}  # the reference: the finest Gauss run
  - {time.scheme: [lcn, icn, bdf4, bdf6, gauss4], time.dt: [0.1]}
