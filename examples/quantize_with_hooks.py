"""Quantizes the linear layers of any PyTorch model, calibrated with ordinary hooks."""

import torch

import watersic
import watersic.torch

torch.manual_seed(0)
torch.set_grad_enabled(False)
model = torch.nn.Sequential(torch.nn.Linear(256, 1024), torch.nn.GELU(), torch.nn.Linear(1024, 256))
*calibration, held_out = torch.randn(9, 512, 256) * torch.logspace(-1, 1, 256)
expected = model(held_out)

linears = {name: module for name, module in model.named_modules() if isinstance(module, torch.nn.Linear)}
covariances = {module: watersic.Covariance(module.in_features) for module in linears.values()}
for module in linears.values():
    module.register_forward_pre_hook(lambda module, inputs: covariances[module].add(inputs[0]))
for batch in calibration:
    model(batch)

for name, module in linears.items():
    layer = watersic.quantize(module.weight, covariances[module], bits=4.0, name=name)
    model.set_submodule(name, watersic.torch.Linear(layer, module.bias, device=module.weight.device))

print(model)
print(f"relative error {(model(held_out) - expected).norm() / expected.norm():.3f}")
