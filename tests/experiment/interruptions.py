"""Watch, and break off, the AutoAttack parts of a run's closing evaluation."""

import contextlib
from unittest import mock

from sdf_at.training.callbacks import AutoAttackCallback

# Three parts for each of the two columns.
CLOSING = ["--callbacks.autoattack_l2.samples=5", "--callbacks.autoattack_l2.batch_size=2"]
CLOSING += ["--callbacks.autoattack_l2.suite=sdf", "--callbacks.autoattack_l2.epsilons=[0.1,0.3]"]
# This one learns enough in so few steps for some images to be robust.
CLOSING += ["--model.network=tests.releases.own_network.OwnNetwork", "--model.network.width=16"]


@contextlib.contextmanager
def watching_parts(finish=None, then=None):
    """Yields the sizes of the parts that this process finishes. After `finish`, calls `then`."""
    finished, measure = [], AutoAttackCallback.measure_batch

    def watched(self, model, images, labels, **options):
        if len(finished) == finish:
            then()
        record = measure(self, model, images, labels, **options)
        finished.append(len(images))
        return record

    with mock.patch.object(AutoAttackCallback, "measure_batch", watched):
        yield finished
