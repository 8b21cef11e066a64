# The heat equation as an entropy's flow, under each kind of stepping. Exactly c = 1 + exp(-t) cos(x)/2.
model: {free_energy: c*log(c), fields: {c: {conserved: true, mobility: c}}}
grid: {shape: [24], length: 2*pi}
initial: 1 + cos(x)/2
time: {t_end: 0.2}
output: {times: {every: 0.1}}
sweep:
  - {time.scheme: [radau5], time.max_dt: [0.01]}
  - {time.scheme: [gauss4, icn, ibdf3], time.dt: [0.01]}
  - {time.scheme: [gauss4], time.dt: [0.01], time.auxiliary: [sav]}
