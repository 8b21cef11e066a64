# Example 2, Allen-Cahn: the area of a shrinking disk, by scheme and step.
model: {name: allen_cahn, epsilon: 1, mobility: 1, gamma0: 1}
grid: {shape: [16, 16], length: [16, 16], origin: [-8, -8]}
initial: {phi: "where(x^2 + y^2 < 6^2, 1, -1)"}
time: {t_end: 5, relaxation: false}
output: {times: {every: 0.5}, snapshots: [5]}
sweep:
  - {time.scheme: [lcn, icn, bdf4, bdf6, gauss4, gauss6], time.dt: [0.5]}
