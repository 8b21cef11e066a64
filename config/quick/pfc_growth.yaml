# Example 3, phase field crystal: a crystal grows from a seed of radius 25 at the centre of the box.
model: {name: phase_field_crystal, a: 0.325, c: 1, gamma0: 1}
grid: {shape: [128, 128], length: [100, 100]}
initial:
  # The mean density, plus a window times an amplitude times the one-mode hexagonal lattice.
  phi: >-
    sqrt(0.325)/2
    + max(1 - ((x - 50)^2 + (y - 50)^2)/25^2, 0)^2
    * 4/5*(sqrt(0.325)/2 + sqrt(6*0.325)/3)
    * (cos(sqrt(3)/2*x)*cos(y/2) - cos(y)/2)
time: {scheme: gauss4, t_end: 200, relaxation: false}
output: {snapshots: [10, 20, 30, 50, 100, 200]}
sweep: {time.dt: [1]}
