"""Putting the solved SVM into a model."""

import torch
from torch import nn

from drss_dl._support.errors import InputError
from drss_dl.screening.certificate import Certificate
from drss_dl.svm.voting import VotingLayer


def check_installable(layer: nn.Module) -> nn.Linear | VotingLayer:
    if not isinstance(layer, nn.Linear | VotingLayer) or layer.bias is None:
        raise InputError(f"install=True needs last_layer to be nn.Linear with a bias, not {layer}.")
    return layer


def check_outputs(layer: nn.Module, n_classes: int) -> None:
    """A regression counts as one class."""
    outputs = check_installable(layer).out_features
    if n_classes == 1 != outputs:
        raise InputError(f"last_layer has {outputs} outputs, but a regression installs just one.")
    if outputs != n_classes and (outputs, n_classes) != (1, 2):
        raise InputError(
            f"last_layer has {outputs} outputs, but the training set has {n_classes} classes, "
            "so the SVM cannot be installed."
        )


def install(certificate: Certificate, model: nn.Module, layer: nn.Module) -> None:
    """Put the certificate's solution in the layer's place. Outputs follow the sorted classes."""
    check_outputs(layer, len(certificate.classes))
    target = check_installable(layer)
    beta = torch.cat([certificate.coef, certificate.intercept[..., None]], dim=-1)
    if scaling := certificate.target:
        beta = beta * scaling.scale
        beta[..., -1] += scaling.center
    if beta.ndim == 1:
        # Two logits that differ by the SVM's score predict what one signed output does.
        beta = beta[None] if target.out_features == 1 else torch.stack([-beta, beta]) / 2
    target = swap_layer(model, target, voting=certificate.multi_class == "ovo")
    with torch.no_grad():
        target.weight.copy_(beta[:, :-1].to(target.weight.dtype))
        target.bias.copy_(beta[:, -1].to(target.bias.dtype))


def swap_layer(
    model: nn.Module, layer: nn.Linear | VotingLayer, voting: bool
) -> nn.Linear | VotingLayer:
    """The layer, replaced throughout the model if it is not of the wanted kind."""
    if isinstance(layer, VotingLayer) == voting:
        return layer
    with torch.random.fork_rng(devices=[]):
        other = (VotingLayer if voting else nn.Linear)(layer.in_features, layer.out_features)
    other.to(layer.weight).train(layer.training)
    for name, module in list(model.named_modules(remove_duplicate=False)):
        if module is layer:
            parent, _, leaf = name.rpartition(".")
            setattr(model.get_submodule(parent), leaf, other)
    return other
