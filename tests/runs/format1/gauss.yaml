# run.yaml with fixed Runge-Kutta steps, whose checkpoint holds other arrays.
model: {name: allen_cahn, epsilon: 0.5}
grid: {shape: [4, 3], length: [2, 3]}
initial: {phi: 0.2}
time: {scheme: gauss4, dt: 0.01, t_end: 0.2}
output: {times: {every: 0.05}}
