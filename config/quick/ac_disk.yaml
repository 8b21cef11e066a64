# Example 2, Allen-Cahn: pictures of the shrinking disk.
model: {name: allen_cahn, epsilon: 1, mobility: 1, gamma0: 1}
grid: {shape: [64, 64], length: [64, 64], origin: [-32, -32]}
initial: {phi: "where(x^2 + y^2 < 25^2, 1, -1)"}
time: {scheme: icn, t_end: 180, relaxation: false}
output: {snapshots: [0, 60, 120, 180]}
sweep: {time.dt: [0.1]}
