# Example 2, Allen-Cahn: the area of a shrinking disk, by scheme and step.
model: {name: allen_cahn, epsilon: 1, mobility: 1, gamma0: 1}
grid: {shape: [256, 256], length: [256, 256], origin: [-128, -128]}
initial: {phi: "where(x^2 + y^2 < 100^2, 1, -1)"}
time: {t_end: 500, relaxation: false}
output: {times: {every: 10}, snapshots: [500]}
sweep:
  - {time.scheme: [lcn], time.dt: [0.5, 0.1, 0.05, 0.0125]}
  - {time.scheme: [icn], time.dt: [2.5, 1, 0.5, 0.1]}
  - {time.scheme: [bdf4, bdf6], time.dt: [0.5, 0.25, 0.1, 0.025]}
  - {time.scheme: [ibdf6], time.dt: [0.5, 0.1]}
  - {time.scheme: [gauss4, gauss6], time.dt: [5, 2.5, 1]}
