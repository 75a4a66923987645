# The paper's recipe on SIR, for one CPU core. Stack it on a paper/sir config.
stacks_on: paper/sir-gmm-tig
extends: paper/small
problem_args: {bank_size: 300000, test_size: 100000}
# Every sampling time teaches something, so less spread is needed than on sources.
model: {iterations: 2000, entropy: 0.005}
exploration: {scale: 0.12}
