# PFHub benchmark 7a: a manufactured solution of the Allen-Cahn equation, which is (1 - tanh(s))/2 at all times
#
#   heq run pfhub_7a.yaml -o pfhub_7a.zarr
#   heq plot pfhub_7a.zarr -o pfhub_7a.png
model:
  free_energy: eta^2*(1 - eta)^2 + kappa/2*grad2(eta)
  parameters:
    kappa: 4e-4
    phase: 22*pi*x + 0.0625*pi*t
    a: 1/4 + 0.0075*t*sin(8*pi*x) + 0.03*sin(phase)  # the height of the interface
    a_t: 0.0075*sin(8*pi*x) + 0.03*0.0625*pi*cos(phase)
    a_x: 0.0075*t*8*pi*cos(8*pi*x) + 0.03*22*pi*cos(phase)
    a_xx: -0.0075*t*(8*pi)^2*sin(8*pi*x) - 0.03*(22*pi)^2*sin(phase)
    s: (y - a)/sqrt(2*kappa)
  fields:
    eta:
      source: (1 - tanh(s)^2)/(4*sqrt(kappa))*(-2*sqrt(kappa)*tanh(s)*a_x^2 + sqrt(2)*(a_t - kappa*a_xx))
grid: {shape: [256, 128], length: [1, 0.5], boundary: [periodic, no_flux]}
walls:
  y_low: {value: {eta: 1}}
  y_high: {value: {eta: 0}}
initial: (1 - tanh(s))/2
time: {t_end: 8}
output:
  series: {error: sqrt(integral((eta - (1 - tanh(s))/2)^2))}
