# Every GPU of the machine, or one CPU process if it has none. Stack it on a case.
stacks_on: quickstart
trainer:
  accelerator: auto
  devices: auto
  strategy: ddp
