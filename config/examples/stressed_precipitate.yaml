# A soft, misfitting precipitate flattens under an applied stress
#
#   heq run stressed_precipitate.yaml -o stressed.zarr
#   heq plot stressed.zarr -o stressed.png --field eta --series Exx,Eyy
model:
  free_energy: eta^2*(1 - eta)^2 + grad2(eta) + (sxx*exx + syy*eyy)/2 + sxy*exy
  definitions:
    h: eta^2*(3 - 2*eta)  # 0 in the matrix and 1 in the precipitate
    # The elastic strain: that of the box and of the periodic displacement, less the precipitate's swelling
    exx: Exx + dx(ux) - misfit*h
    eyy: Eyy + dy(uy) - misfit*h
    exy: (dy(ux) + dx(uy))/2
    G: shear*(1 - softening*h)  # both phases are isotropic, with a Poisson's ratio of 1/4
    sxx: G*(3*exx + eyy)
    syy: G*(3*eyy + exx)
    sxy: 2*G*exy
  parameters: {shear: 100, softening: 0.4, misfit: 0.015, load: 4}
  fields:
    eta: {conserved: true}
    ux: {equilibrium: true}
    uy: {equilibrium: true}
  # The box is pulled along x and is free along y. By symmetry it has no shear.
  unknowns:
    Exx: mean(sxx) == load
    Eyy: mean(syy) == 0
grid: {shape: [80, 80], length: 96, origin: -48}
initial: 0.02 + 0.98*(1 - tanh((hypot(x, y) - 16)/2))/2
time: {t_end: 2e4}
output:
  times: [0, {geomspace: [t_end/1e5, t_end, 100]}]
  snapshots: [0, 2000, 2e4]
