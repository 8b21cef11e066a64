# Example 2, Allen-Cahn: pictures of the shrinking disk.
model: {name: allen_cahn, epsilon: 1, mobility: 1, gamma0: 1}
grid: {shape: [256, 256], length: [256, 256], origin: [-128, -128]}
initial: {phi: "where(x^2 + y^2 < 100^2, 1, -1)"}
time: {scheme: icn, t_end: 3000, relaxation: false}
output: {snapshots: [0, 1000, 2000, 3000]}
sweep: {time.dt: [0.1]}
