# Precipitates grow and ripen in a Kim-Kim-Suzuki alloy of two ideal solutions
#
#   heq run kks_alloy.yaml -o kks_alloy.zarr
#   heq plot kks_alloy.zarr -o kks_alloy.png --field c
model:
  # Each point is a mixture of two phases, each with its own composition and its own free energy.
  free_energy: (1 - h)*matrix + h*particle + W*phi^2*(1 - phi)^2 + kappa/2*grad2(phi)
  definitions:
    h: phi^3*(10 - 15*phi + 6*phi^2)
    # For any gap between them, these two compositions mix to c.
    a: c - h*gap
    b: c + (1 - h)*gap
    matrix: a*log(a) + (1 - a)*log(1 - a) + G*a
    particle: b*log(b) + (1 - b)*log(1 - b) + G*(1 - b)
  parameters:
    G: log(4)  # the phases coexist at the compositions 0.2 and 0.8
    W: 0.5
    kappa: 2
    seeds: >-
      exp(-(hypot(x - 25, y - 28)/8)^4) + exp(-(hypot(x - 70, y - 30)/5)^4)
      + exp(-(hypot(x - 30, y - 72)/6)^4) + exp(-(hypot(x - 68, y - 70)/10)^4)
  fields:
    c: {conserved: true}
    phi: {conserved: false}
    # The gap that gives the least energy is the one with equal chemical potentials in both phases.
    gap: {equilibrium: true}
grid: {shape: [96, 96], length: 96}
initial:
  phi: seeds
  c: 0.3 + 0.5*seeds  # in a supersaturated matrix
time: {t_end: 1e4}
output:
  times: [0, {geomspace: [t_end/1e5, t_end, 200]}]
  snapshots: [0, 200, 3000, 1e4]
