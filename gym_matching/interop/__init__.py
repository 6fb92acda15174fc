"""Turning functions and other libraries' agents into policies, along with the wrappers that they act through.

Start reading at `convert.as_policy`, the first step of every evaluator. Each module calls only those below it:

- `convert` looks at what the user passed, and builds the right kind of policy.
- `rollout` runs an agent step by step in the user's environment, for the evaluators.
- `functions` and `sb3` adapt a function and a Stable-Baselines3 model. `agent` is their base class.
  `sb3_evidence` tells whether such a model gets the observations that it was trained on.
- `effects` finds what the wrappers do to observations and actions, with the short runs of `trials`.
- `stepper` gives the three kinds of environment one interface. `action_watch` finds a wrapper that overrides actions.
- `scoring_mode` puts the user's environment into a state fit for evaluation, and restores it afterwards.
  `workers` first copies it out of any worker processes.
- `wrapper_classes` tells what a wrapper's class says of it. `libraries` holds what we know of other libraries' classes.
- `layers` walks and copies a stack of wrappers.
- `spaces` handles observations of any Gymnasium space.

These terms are used throughout:

- A **layer** is one wrapper of an environment, or the environment inside them.
- The **bare** environment is ours, without wrappers. A bare observation holds the queue lengths.
- A **row** is one sub-environment of a vector environment. A single environment has one row.
- An agent **plays** when it is called at every step of the user's own environment. That is always right, but slow.
  The alternative is to cache its decisions, which is right only if they are a function of the state.
"""
