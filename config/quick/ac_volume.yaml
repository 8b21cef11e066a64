# Example 2, Allen-Cahn: the area of a shrinking disk, by scheme and step.
model: {name: allen_cahn, epsilon: 1, mobility: 1, gamma0: 1}
grid: {shape: [64, 64], length: [64, 64], origin: [-32, -32]}
initial: {phi: "where(x^2 + y^2 < 25^2, 1, -1)"}
time: {t_end: 40, relaxation: false}
output: {times: {every: 2.5}, snapshots: [40]}
sweep:
  - {time.scheme: [lcn], time.dt: [0.5, 0.1, 0.0125]}
  - {time.scheme: [icn], time.dt: [1, 0.5]}
  - {time.scheme: [bdf4, bdf6], time.dt: [0.25, 0.1, 0.025]}
  - {time.scheme: [ibdf6], time.dt: [0.1]}
  - {time.scheme: [gauss4, gauss6], time.dt: [5, 2.5]}
