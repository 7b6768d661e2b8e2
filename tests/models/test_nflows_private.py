import torch
from nflows.flows import Flow
from nflows.transforms import CompositeTransform, MaskedAffineAutoregressiveTransform
from torch.nn import functional

from galaccel.models.maf import BASE_ATTRIBUTE, BaseDistribution, get_autoregressive_masks, iter_maf_layers

CHANGED = "nflows' internals have changed: update models/maf.py and models/kernel.c"


class LinearBase(BaseDistribution):
    def forward(self, inputs, context):
        return inputs.sum(1)


@torch.no_grad()
def test_nflows_internals_match_assumptions():
    layer = MaskedAffineAutoregressiveTransform(2, 4, context_features=1, num_blocks=1)
    flow = Flow(CompositeTransform([layer]), LinearBase())
    modules = [name for names in iter_maf_layers(0) for name in names]
    named = {f"{module}.{part}" for module in modules for part in ("weight", "bias")}
    assert set(dict(flow.named_parameters())) == named, CHANGED
    assert isinstance(getattr(flow, BASE_ATTRIBUTE, None), LinearBase), CHANGED
    assert set(get_autoregressive_masks(flow)) == {f"{m}.weight" for m in modules if "context" not in m}, (
        CHANGED
    )

    flow.get_parameter(f"{modules[-1]}.weight").zero_()
    raw, shift = flow.get_parameter(f"{modules[-1]}.bias").view(2, 2).T
    inputs, scale = torch.tensor([[0.5, -2.0]]), functional.softplus(raw) + 1e-3
    expected = (scale * inputs + shift + scale.log()).sum(1)
    assert torch.allclose(flow.log_prob(inputs, torch.zeros(1, 1)), expected, atol=1e-5), CHANGED
