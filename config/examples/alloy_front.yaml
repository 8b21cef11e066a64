# A dilute alloy freezes in a moving temperature gradient, and the anti-trapping current keeps its front at equilibrium
#
#   heq run alloy_front.yaml -o front.zarr
#   heq plot front.zarr -o front.png --field c --series lag
#
# Without that current the wide interface traps solute, and runs ahead: --set model.parameters.at=0
model:
  # The model of Echebarria, Folch, Karma and Plapp. phi is 1 in the solid, and lengths are in interface widths.
  free_energy: grad2(phi)/2 - phi^2/2 + phi^4/4
  definitions:
    U: (2*c/(1 + k - (1 - k)*phi) - 1)/(1 - k)  # the supersaturation
    diffusion: D*(1 - phi)/2*dx(U)              # in the liquid alone
    antitrapping: at*(1 + (1 - k)*U)*rate(phi)*dx(phi)/sqrt(grad2(phi) + 1e-12)
  parameters:
    k: 0.3               # the partition coefficient, and the alloy's c
    lambda: 3
    D: 0.6267*lambda     # so the interface has no kinetic undercooling
    at: 1/sqrt(8)
    V: 0.1
    theta: (x - V*t)/100  # the temperature: 0 at the solidus, and 1 at the liquidus
    tau: 1 - (1 - k)*theta
  fields:
    phi: {mobility: 1/tau, source: -lambda*(1 - phi^2)^2*(U + theta)/tau}
    c: {conserved: true, mobility: 0, source: (1 - k)*dx(diffusion + antitrapping)}
grid: {shape: [400], length: 160, origin: -20, boundary: no_flux, method: finite_volume}
initial:  # the steady front of a sharp interface
  phi: -tanh(x/sqrt(2))
  c: (k + (1 - k)*exp(-V*max(x, 0)/D))*(1 + k + (1 - k)*tanh(x/sqrt(2)))/2
time: {t_end: 500}
output:
  snapshots: [0, 250, 500]
  series: {lag: V*t + 20 - integral((1 + phi)/2)}  # behind the solidus
