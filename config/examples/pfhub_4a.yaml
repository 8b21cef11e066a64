# PFHub benchmark 4a: a misfitting precipitate. With stiffening: 0.1 it is 4c
#
#   heq run pfhub_4a.yaml -o pfhub_4a.zarr
#   heq plot pfhub_4a.zarr -o pfhub_4a.png --field eta
model:
  free_energy: 0.1*bulk + 0.29/2*grad2(eta) + (1 + stiffening*h)*elastic
  definitions:
    bulk: >-
      eta^2*(8.072789087 + eta*(-81.24549382 + eta*(408.0297321 + eta*(-1244.129167 + eta*(2444.046270
      + eta*(-3120.635139 + eta*(2506.663551 + eta*(-1151.003178 + eta*230.2006355))))))))
    h: eta^3*(6*eta^2 - 15*eta + 10)
    # The benchmark's box is free of traction. This one is periodic, and swells by the mean misfit, so
    # that its mean stress vanishes.
    misfit: 0.005*(h - mean(h))
    exx: dx(ux) - misfit
    eyy: dy(uy) - misfit
    exy: (dy(ux) + dx(uy))/2
    elastic: 250/2*(exx^2 + eyy^2) + 150*exx*eyy + 2*100*exy^2
  parameters: {stiffening: 0}
  fields:
    eta: {conserved: true, mobility: 5}
    ux: {equilibrium: true}
    uy: {equilibrium: true}
grid: {shape: [256, 256], length: 400, origin: -200}  # 0.1% off in F; 384 points are 0.01% off
# The benchmark's sharp circle, smoothed so that every grid has the same mass
initial: 0.0065 + (1 - 0.0065)*(1 - tanh((x^2 + y^2 - 20^2)/80))/2
time: {t_end: 1e5}
output:
  times: [0, {geomspace: [t_end/1e6, t_end, 200]}]
  snapshots: [0, 1000, 1e4, 1e5]
