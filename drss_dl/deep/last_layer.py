"""Putting the solved SVM into a model, and telling when the rest of the model has changed."""

import torch
from torch import Tensor, nn

from drss_dl.errors import InputError
from drss_dl.screening.certificate import Certificate
from drss_dl.storage import digest_tensors


def check_installable(layer: nn.Module) -> nn.Linear:
    if not isinstance(layer, nn.Linear) or layer.bias is None:
        raise InputError(f"install=True needs last_layer to be nn.Linear with a bias, not {layer}.")
    return layer


def install(certificate: Certificate, layer: nn.Module) -> None:
    """Overwrite the layer with the certificate's solution. Outputs follow the sorted classes."""
    linear = check_installable(layer)
    beta = torch.cat([certificate.coef, certificate.intercept[..., None]], dim=-1)
    if beta.ndim == 1:
        # Two logits that differ by the SVM's score predict what one signed output does.
        beta = beta[None] if linear.out_features == 1 else torch.stack([-beta, beta]) / 2
    if len(beta) != linear.out_features:
        raise InputError(
            f"last_layer has {linear.out_features} outputs, but the training set has "
            f"{len(certificate.classes)} classes. The certificate stands; the layer is unchanged."
        )
    with torch.no_grad():
        linear.weight.copy_(beta[:, :-1])
        linear.bias.copy_(beta[:, -1])


def embedding_digest(model: nn.Module, layer: nn.Module) -> str:
    """A hash of every weight and buffer outside the last layer."""
    last = {id(value) for value in layer.state_dict(keep_vars=True).values()}
    state = model.state_dict(keep_vars=True)
    return digest_tensors(
        {k: v for k, v in state.items() if isinstance(v, Tensor) and id(v) not in last}
    )
