# Version 0.1.0 froze the first run, in its thin tails, and called it completed. The second is right.
model: {free_energy: c*log(c), fields: {c: {conserved: true, mobility: c}}}
grid: {shape: [64], length: 20, origin: -10}
initial: exp(-x^2)
time: {t_end: 1}
output: {times: {every: 0.5}}
sweep: {initial: [exp(-x^2), exp(-x^2) + 0.1]}
