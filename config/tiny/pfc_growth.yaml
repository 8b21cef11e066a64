# Example 3, phase field crystal: a crystal grows from a seed of radius 6 at the centre of the box.
model: {name: phase_field_crystal, a: 0.325, c: 1, gamma0: 1}
grid: {shape: [16, 16], length: [16, 16]}
initial:
  # The mean density, plus a window times an amplitude times the one-mode hexagonal lattice.
  phi: >-
    sqrt(0.325)/2
    + max(1 - ((x - 8)^2 + (y - 8)^2)/6^2, 0)^2
    * 4/5*(sqrt(0.325)/2 + sqrt(6*0.325)/3)
    * (cos(sqrt(3)/2*x)*cos(y/2) - cos(y)/2)
time: {scheme: gauss4, t_end: 2, relaxation: false}
output: {snapshots: [1, 2]}
sweep: {time.dt: [1]}
