# A misfitting precipitate in a cubic crystal turns from a circle into a square
#
#   heq run precipitate.yaml -o precipitate.zarr
#   heq plot precipitate.zarr -o precipitate.png --field eta
model:
  free_energy: eta^2*(1 - eta)^2 + grad2(eta) + stiffness*elastic
  definitions:
    h: eta^2*(3 - 2*eta)  # 0 in the matrix and 1 in the precipitate
    # The elastic strain: that of the displacement, less the precipitate's own swelling
    exx: dx(ux) - misfit*h
    eyy: dy(uy) - misfit*h
    exy: (dy(ux) + dx(uy))/2
    elastic: C11/2*(exx^2 + eyy^2) + C12*exx*eyy + 2*C44*exy^2
    stiffness: 1 - softening*h
  parameters:
    C11: 250
    C12: 150
    C44: 150        # (C11 - C12)/2 would be isotropic
    misfit: 0.03
    softening: 0.2  # of the precipitate; with 0 the moduli are equal, which is quicker
  fields:
    eta: {conserved: true}
    # The displacement is in mechanical equilibrium at every instant, and needs no initial value.
    # It is periodic, so the box as a whole is clamped.
    ux: {equilibrium: true}
    uy: {equilibrium: true}
grid: {shape: [96, 96], length: 96, origin: -48}
initial: 0.05 + 0.95*(1 - tanh((hypot(x, y) - 20)/2))/2
time: {t_end: 5000}
output:
  times: [0, {geomspace: [t_end/1e5, t_end, 200]}]
  snapshots: [0, 200, 5000]
