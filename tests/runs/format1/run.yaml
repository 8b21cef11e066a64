# The run behind the stores in this folder. A uniform field obeys phi' = phi - phi^3.
model: {name: allen_cahn, epsilon: 0.5}
grid: {shape: [4, 3], length: [2, 3]}
initial: {phi: 0.2}
time: {scheme: ibdf3, dt: 0.01, t_end: 0.2}
output: {times: {every: 0.05}}
