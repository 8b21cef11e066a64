# Example 1, Cahn-Hilliard: the energy as a mixture separates, by scheme and step.
model: {name: cahn_hilliard, epsilon: 0.05, mobility: 0.1, gamma0: 1}
grid: {shape: [256, 256], length: [4*pi, 4*pi]}
initial: {phi: 0.001*(2*rand() - 1)}
seed: 0
time: {t_end: 2, relaxation: false}
output: {times: {every: 0.025}, snapshots: [2]}
sweep:
  - {time.scheme: [gauss6], time.dt: [0.0025]}  # the reference: the finest Gauss run
  - {time.scheme: [lcn], time.dt: [0.1, 0.05, 0.025, 0.0125, 0.00625, 0.003125]}
  - {time.scheme: [icn], time.dt: [0.2, 0.1, 0.05, 0.025, 0.0125]}
  - {time.scheme: [bdf4], time.dt: [0.025, 0.0125, 0.00625, 0.003125, 0.0015625]}
  - {time.scheme: [bdf6], time.dt: [0.0125, 0.003125, 0.00078125, 0.0001953125]}
  - {time.scheme: [ibdf6], time.dt: [0.05, 0.025, 0.0125]}
  - {time.scheme: [gauss4, gauss6], time.dt: [0.2, 0.1, 0.05]}
