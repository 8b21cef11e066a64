# A LiFePO4 particle takes up lithium at a constant current, and its voltage passes along a plateau
#
# The voltage first dips, until a shell that is rich in lithium forms at the surface.
#
#   heq run lifepo4.yaml -o lifepo4.zarr
#   heq plot lifepo4.zarr -o lifepo4.png --field c --series voltage
#
# At several rates:
#
#   heq sweep lifepo4.yaml -o rates.zarr --set "sweep={model.parameters.C_rate: [0.1, 0.3, 1]}"
model:
  # c is the share of the sites that hold lithium. Energies are in kT for each site, lengths in nm and times in s.
  free_energy: c*log(c) + (1 - c)*log(1 - c) + omega*c*(1 - c) + kappa/2*grad2(c)
  definitions:
    drive: (3.422 - voltage)/0.0257 - mu(c)  # the overpotential in kT, with the plateau at 3.422 V
  parameters:
    omega: 4.48
    kappa: 9
    D: 100       # the diffusivity
    k0: 1        # the rate of the surface reaction
    C_rate: 1    # fills the particle in an hour
  fields:
    c: {conserved: true, mobility: D*c*(1 - c)}
  unknowns:
    voltage: inflow(c) == C_rate/3600*integral(1)  # whatever drives this current
grid: {shape: [100], length: 50, boundary: no_flux, geometry: spherical}
walls:
  x_high: {flux: {c: 2*k0*(1 - c)*exp(mu(c)/2)*sinh(drive/2)}}  # Butler-Volmer kinetics
initial: 0.01
time: {t_end: 36000, stop: voltage < 3.37}
output:
  times: {every: 10}
  snapshots: [400, 900, 2000, 3000]
