# Example 1, Cahn-Hilliard: the energy as a mixture separates, by scheme and step.
model: {name: cahn_hilliard, epsilon: 0.05, mobility: 0.1, gamma0: 1}
grid: {shape: [64, 64], length: [pi, pi]}
initial: {phi: 0.001*(2*rand() - 1)}
seed: 0
time: {t_end: 2, relaxation: false}
output: {times: {every: 0.025}, snapshots: [2]}
sweep:
  - {time.scheme: [gauss6], time.dt: [0.0125]}  # the reference: the finest Gauss run
  - {time.scheme: [lcn], time.dt: [0.1, 0.025, 0.0125, 0.00625]}
  - {time.scheme: [icn], time.dt: [0.2, 0.1, 0.025]}
  - {time.scheme: [bdf4, bdf6], time.dt: [0.025, 0.0125, 0.003125]}
  - {time.scheme: [ibdf6], time.dt: [0.0125]}
  - {time.scheme: [gauss4, gauss6], time.dt: [0.2, 0.1]}
