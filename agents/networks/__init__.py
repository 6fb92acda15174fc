"""What PPO and DQN share: both train a small network with Stable-Baselines3, and then run it with NumPy.

Start reading at `settings.py`. `agent.py` runs a saved network, and `learner.py`, which alone needs torch, trains one.
"""
