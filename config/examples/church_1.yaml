# Church et al. benchmark I: a circle shrinks and vanishes under Allen-Cahn
#
# From "High accuracy benchmark problems for Allen-Cahn and Cahn-Hilliard dynamics" (2019).
# The benchmark is the time at which phi changes sign at the centre, x = y = pi.
#
#   heq run church_1.yaml -o church_1.zarr
model: {name: allen_cahn, epsilon: 0.2}
grid: {shape: [128, 128], length: [2*pi, 2*pi]}
initial:
  phi: tanh((sqrt((x - pi)^2 + (y - pi)^2) - 2)/(0.2*sqrt(2)))
time: {tolerance: 1e-6, t_end: 50}
output:
  # Close together where the circle vanishes, so that the time can be interpolated.
  snapshots: [0, 10, 20, 30, 40, 47, 48, 48.05, 48.1, 48.15, 48.2, 48.25, 48.3, 49, 50]
