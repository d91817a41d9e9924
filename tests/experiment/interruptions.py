"""Watch, and break off, the AutoAttack parts of a run's final evaluation."""

import contextlib
from unittest import mock

from sdf_at.evaluation import SuiteAccuracy

# Three parts for each of the two columns.
CLOSING = ["--callbacks.autoattack_l2.samples=5", "--callbacks.autoattack_l2.batch_size=2"]
CLOSING += ["--callbacks.autoattack_l2.suite=sdf", "--callbacks.autoattack_l2.epsilons=[0.1,0.3]"]
# This one learns enough in so few steps for some images to be robust.
CLOSING += ["--model.network=tests.releases.own_network.OwnNetwork", "--model.network.width=16"]


@contextlib.contextmanager
def watching_parts(finish=None, then=None):
    """Yields the sizes of the parts that this process finishes. After `finish`, calls `then`."""
    finished, measure = [], SuiteAccuracy.measure

    def watched(self, model, batch):
        if len(finished) == finish:
            then()
        record = measure(self, model, batch)
        finished.append(len(batch.images))
        return record

    with mock.patch.object(SuiteAccuracy, "measure", watched):
        yield finished
