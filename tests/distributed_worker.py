"""One of two processes that talk over 127.0.0.1 only."""

import sys

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import bellmanjax as bj

if __name__ == "__main__":
    address, folder, rank = sys.argv[1], sys.argv[2], int(sys.argv[3])
    bj.configure(devices=2)
    # Gloo would listen on the host's own address, and batch needs no collectives.
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.distributed.initialize(
        address, 2, rank, cluster_detection_method="deactivate", coordinator_bind_address=address
    )
    model = bj.Model(bj.families.Poisson(), bj.LinearGaussian(0.9, 0.1), bj.Gaussian(0.0, 1.0))
    run = bj.batch(lambda y: bj.log_likelihood(model, y))
    own = np.load(f"{folder}/y.npy")[4 * rank : 4 * rank + 4]
    rows = NamedSharding(Mesh(np.array(jax.devices()), ("rows",)), PartitionSpec("rows"))
    everyone = run(jax.make_array_from_process_local_data(rows, own))
    assert jax.device_count() == 4 and everyone.shape == (8,)
    shards = np.concatenate([shard.data for shard in everyone.addressable_shards])
    np.save(f"{folder}/{rank}.npy", [shards, run(own)])
    jax.distributed.shutdown()
