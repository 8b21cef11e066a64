# Example 1, Cahn-Hilliard: pictures of a mixture as it coarsens.
model: {name: cahn_hilliard, epsilon: 0.05, mobility: 0.1, gamma0: 1}
grid: {shape: [16, 16], length: [pi/4, pi/4]}
initial: {phi: 0.001*(2*rand() - 1)}
seed: 0
time: {scheme: gauss6, t_end: 1, relaxation: false}
output: {snapshots: [0.5, 1]}
sweep: {time.dt: [0.1]}
