# Example 3, phase field crystal: a crystal grows from a seed of radius 25 at the centre of the box.
model: {name: phase_field_crystal, a: 0.325, c: 1, gamma0: 1}
grid: {shape: [512, 512], length: [150, 150]}
initial:
  # The mean density, plus a window times an amplitude times the one-mode hexagonal lattice.
  phi: >-
    sqrt(0.325)/2
    + max(1 - ((x - 75)^2 + (y - 75)^2)/25^2, 0)^2
    * 4/5*(sqrt(0.325)/2 + sqrt(6*0.325)/3)
    * (cos(sqrt(3)/2*x)*cos(y/2) - cos(y)/2)
time: {scheme: gauss4, t_end: 1000, relaxation: false}
output: {snapshots: [10, 20, 30, 50, 100, 1000]}
sweep: {time.dt: [0.5]}
