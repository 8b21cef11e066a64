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
  fields:
    c: {conserved: true}
    phi: {conserved: false}
    # The gap that gives the least energy is the one with equal chemical potentials in both phases.
    gap: {equilibrium: true}
grid: {shape: [96, 96], length: 96}
initial:
  c: 0.36  # supersaturated
  phi: >-
    exp(-((x - 25)^2 + (y - 28)^2)^2/8^4) + exp(-((x - 70)^2 + (y - 30)^2)^2/5^4)
    + exp(-((x - 30)^2 + (y - 72)^2)^2/6^4) + exp(-((x - 68)^2 + (y - 70)^2)^2/10^4)
time: {t_end: 2000}
output:
  snapshots: [0, 20, 200, 2000]
