# A thread pinches off into drops, by the instability of Plateau and Rayleigh
#
#   heq run thread.yaml -o thread.zarr
#   heq plot thread.zarr -o thread.png
model:
  # Matter diffuses from the necks to the bulges, through both phases.
  free_energy: (phi^2 - 1)^2/4 + epsilon^2/2*grad2(phi)
  fields:
    phi: {conserved: true}
  parameters:
    epsilon: 0.08
    tension: 2*sqrt(2)/3*epsilon
    # A wave on a thread of radius 1 grows if it is longer than the circumference. While it is small,
    # its rate is near tension/4 (1 - k^2)/(I0(k) K0(k)) = 0.014, with Bessel's functions.
    k: 2*pi/10
    ripple: 0.05
grid:
  geometry: cylindrical  # x is the radius, and y the axis, which is periodic
  shape: [64, 160]
  length: [3.2, 10]
# The last term is the shift of both phases that balances the thread's curvature.
initial: tanh((1 + ripple*cos(k*y) - x)/(sqrt(2)*epsilon)) + tension/4
time: {t_end: 300}
output:
  snapshots: [0, 135, 150, 300]
  series:
    # Integrals are over the whole body, so this is the amplitude of the wave in the radius.
    wave: integral(phi*cos(k*y))/(20*pi)
