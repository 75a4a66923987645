"""Running a problem's simulators: rollouts, banks, surrogates and adapters."""
