"""One of two processes on this machine."""

import sys

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import bellmanjax as bj
from tests.support import ar1

if __name__ == "__main__":
    address, folder, rank = sys.argv[1], sys.argv[2], int(sys.argv[3])
    bj.configure(devices=2)
    jax.distributed.initialize(
        address, 2, rank, cluster_detection_method="deactivate", coordinator_bind_address=address
    )
    run = bj.batch(lambda y: bj.log_likelihood(ar1(), y))
    own = np.load(f"{folder}/y.npy")[4 * rank : 4 * rank + 4]
    rows = NamedSharding(Mesh(np.array(jax.devices()), ("rows",)), PartitionSpec("rows"))
    everyone = run(jax.make_array_from_process_local_data(rows, own))
    assert jax.device_count() == 4 and everyone.shape == (8,)
    shards = np.concatenate([shard.data for shard in everyone.addressable_shards])
    np.save(f"{folder}/{rank}.npy", [shards, run(own)])
    panel = jax.make_array_from_process_local_data(rows, own)
    fit = bj.fit(lambda c: ar1(c=c), panel, {"c": 0.0}, panel=True, log_prior=lambda c: -9 * c**2)
    found = [fit.params["c"], fit.std_errors["c"], fit.log_likelihood, fit.observations]
    np.save(f"{folder}/fit-{rank}.npy", found)
    jax.distributed.shutdown()
