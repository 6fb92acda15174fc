"""Run a sweep on a SLURM cluster. Needs `pip install dask-jobqueue`, and gym-matching on every node."""

from dask_jobqueue import SLURMCluster

import gym_matching as gm

if __name__ == "__main__":
    # One thread for each worker: a cell uses one core. Add your site's queue= and account=.
    with SLURMCluster(cores=1, processes=1, memory="4GB", walltime="02:00:00") as cluster:
        cluster.scale(jobs=20)
        result = gm.sweep(
            "NN",
            "regret.csv",
            deltas=[0.05, 0.02, 0.01, 0.007],
            policies=["h-mwt", "maxweight"],
            algorithms=["ppo"],
            seeds=range(5),
            scheduler=cluster.scheduler_address,
        )
    print(result)
