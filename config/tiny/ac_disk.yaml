# Example 2, Allen-Cahn: pictures of the shrinking disk.
model: {name: allen_cahn, epsilon: 1, mobility: 1, gamma0: 1}
grid: {shape: [16, 16], length: [16, 16], origin: [-8, -8]}
initial: {phi: "where(x^2 + y^2 < 6^2, 1, -1)"}
time: {scheme: icn, t_end: 5, relaxation: false}
output: {snapshots: [0, 5]}
sweep: {time.dt: [0.1]}
