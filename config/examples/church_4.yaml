# Church et al. benchmark IV: Cahn-Hilliard with thin interfaces on a fine grid
#
# From "High accuracy benchmark problems for Allen-Cahn and Cahn-Hilliard dynamics" (2019).
#
#   heq run church_4.yaml -o church_4.zarr
model: {name: cahn_hilliard, epsilon: pi/100*sqrt(2/5)}
grid: {shape: [512, 512], length: [2*pi, 2*pi]}
initial:
  phi: 0.05*(cos(3*x)*cos(4*y) + (cos(4*x)*cos(3*y))^2 + cos(x - 5*y)*cos(2*x - y))
time: {tolerance: 1e-6, t_end: 0.1}
output:
  times: {every: 0.001}
  snapshots: [0, 0.01, 0.03, 0.1]
