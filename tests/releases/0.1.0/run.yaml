# One run of sweep.yaml.
model: {free_energy: c*log(c), fields: {c: {conserved: true, mobility: c}}}
grid: {shape: [24], length: 2*pi}
initial: 1 + cos(x)/2
time: {t_end: 0.2}
output: {times: {every: 0.1}}
