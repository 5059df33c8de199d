"""A mechanism in the Brunovsky form: each chain is a joint's position and its rate."""

import torch

from kgfl_torch.dictionaries.hermite import Hermite
from kgfl_torch.dictionaries.mechanism import Mechanism
from kgfl_torch.dictionaries.sum import Sum
from kgfl_torch.identification.mechanism import RigidBodies
from kgfl_torch.identification.plant import input_spread
from kgfl_torch.model.features import Features
from kgfl_torch.model.transform import Fields, RowForm


def chains_of(bodies: RigidBodies, mechanism: Mechanism) -> tuple[RowForm, Fields]:
    """The transform and the fields. The mechanism's features are f and g already, so both only pick them."""
    joints, (centre, _) = bodies.joints, input_spread(bodies.sample)
    features, m = Features(Sum([Hermite(1, total_degree=True), mechanism]).bind(bodies.space)), len(centre)
    picks = torch.eye(len(features.names), dtype=torch.float64)
    picks[:, 0] += features.origin
    f, g = picks[1 + 2 * m :].unflatten(0, (m, 1 + m)).tensor_split([1], dim=1)

    fields = Fields(features, centre)
    fields.G[joints.positions] = torch.from_numpy(joints.gearing)[:, None] * fields.K[joints.speeds]
    fields.G[joints.speeds], fields.J[joints.speeds] = f[:, 0] + centre @ g, g

    transform = RowForm(features, (2,) * m, centre)
    for chain, (k, slope, offset) in enumerate(bodies.outputs):
        position, speed, gearing = joints.positions[k], joints.speeds[k], float(joints.gearing[k])
        transform.K[2 * chain] = slope * fields.K[position] + offset * picks[0]
        transform.K[2 * chain + 1] = slope * fields.G[position]
        transform.G[chain], transform.J[chain] = (
            slope * gearing * part[speed] for part in (fields.G, fields.J)
        )
    return transform, fields
