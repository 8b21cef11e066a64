# A droplet on a wall spreads until it meets the wall at the contact angle
#
#   heq run wetting.yaml -o wetting.zarr
#   heq plot wetting.zarr -o wetting.png
#
# At another angle, and at several:
#
#   heq run wetting.yaml -o beaded.zarr --set model.parameters.angle=120
#   heq sweep wetting.yaml -o angles.zarr --set "sweep={model.parameters.angle: [45, 90, 135]}"
model:
  free_energy: (phi^2 - 1)^2/4 + kappa/2*grad2(phi)
  parameters:
    kappa: 1
    angle: 45  # in degrees, inside the droplet
    tension: 2*sqrt(2*kappa)/3
  fields:
    phi: {conserved: true}
grid: {shape: [192, 72], length: [128, 48], origin: [-64, 0], boundary: no_flux}
walls:
  # This differs between the two phases by the tension times the angle's cosine, as Young's law asks.
  y_low: {energy: -tension*cos(angle*pi/180)*(3*phi - phi^3)/4}
initial: tanh((20 - hypot(x, y - 18))/sqrt(2*kappa))
time: {t_end: 1e5}
output:
  times: [0, {geomspace: [t_end/1e8, t_end, 200]}]
  snapshots: [0, 1000, 1e4, 1e5]
