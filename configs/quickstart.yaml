# Five readings of a decaying signal, for its rate and amplitude; about a minute.
problem: decay
model:
  iterations: 250
  encoder: {second_look: false}
