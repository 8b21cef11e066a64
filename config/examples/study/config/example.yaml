# An experiment is any run file or sweep file. Change this one, or delete it.
model: {name: allen_cahn, epsilon: 0.5}
grid: {shape: [32, 32], length: 2*pi}
initial: {phi: 0.5*sin(x)*cos(y)}
time: {t_end: 1}
sweep: {model.epsilon: [0.4, 0.6, 0.8]}
