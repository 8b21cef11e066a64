# Example 1, Cahn-Hilliard: pictures of a mixture as it coarsens.
model: {name: cahn_hilliard, epsilon: 0.05, mobility: 0.1, gamma0: 1}
grid: {shape: [128, 128], length: [2*pi, 2*pi]}
initial: {phi: 0.001*(2*rand() - 1)}
seed: 0
time: {scheme: gauss6, t_end: 38, relaxation: false}
output: {snapshots: [1, 2, 5, 10, 20, 38]}
sweep: {time.dt: [0.05]}
