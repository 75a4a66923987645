"""The subcommands of ``vsoed``."""

COMMANDS = {  # name: module, summary
    "check": ("lightning", "probe a problem and its config before training"),
    "simulate": ("lightning", "generate a problem's banks, or finish them"),
    "emulate": ("emulate", "learn the likelihood of a slow simulator, or of one that gives only samples"),
    "fit": ("lightning", "train a policy"),
    "validate": ("lightning", "score a checkpoint quickly"),
    "test": ("lightning", "score a checkpoint in full"),
    "evaluate": ("evaluate", "score a policy beside random, fixed and greedy designs"),
    "report": ("evaluate", "write a policy's report as one HTML page"),
    "next": ("next", "give the next design and the posterior for a history"),
    "plan": ("plan", "give the next design and the posterior from a problem's likelihood, with no training"),
    "protocol": ("protocol", "find the best plan that is fixed in advance, and score your own beside it"),
    "serve": ("serve", "run live experiments from a page and over HTTP"),
    "configs": ("shipped", "list the configs that come with the package"),
}
