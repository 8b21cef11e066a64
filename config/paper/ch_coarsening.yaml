# Example 1, Cahn-Hilliard: pictures of a mixture as it coarsens.
model: {name: cahn_hilliard, epsilon: 0.05, mobility: 0.1, gamma0: 1}
grid: {shape: [256, 256], length: [4*pi, 4*pi]}
initial: {phi: 0.001*(2*rand() - 1)}
seed: 0
time: {scheme: gauss6, t_end: 380, relaxation: false}
output: {snapshots: [10, 20, 50, 100, 200, 380]}
sweep: {time.dt: [0.01]}
