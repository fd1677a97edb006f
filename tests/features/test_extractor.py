from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from plugins import Tangled
from support import NARROW, logits_of, perturbed_logits, settings_for, untrained

from oodlo import OodloError
from oodlo.features.extractor import FeatureExtractor
from oodlo.features.outputs import Patches, read_outputs
from oodlo.method.perturbation import CLEAN, Perturbation
from oodlo.networks.adapter import example_images
from oodlo.networks.assembly import build_network
from oodlo.networks.classifier import Member
from oodlo.system.components import Component
from oodlo.system.compute import Compute, choose_compute
from oodlo.system.devices import choose_device

CPU, PAPER = torch.device("cpu"), Perturbation(0.002, 1000)


def used_member(name):
    """A member whose BatchNorm layers are no longer the identity."""
    torch.manual_seed(0)
    network = build_network(settings_for(f"model={name}", *NARROW[name]).model, 3, 4)
    member = Member(network, range(4), [0.4, 0.5, 0.6], [0.2, 0.25, 0.3])
    for layer in member.modules():
        if isinstance(layer, torch.nn.BatchNorm2d):
            layer.momentum = 1.0
            torch.nn.init.normal_(layer.weight, 0.5)
            torch.nn.init.normal_(layer.bias, 0.2, 0.3)
    member(torch.rand(32, 3, 16, 16))
    return member


@pytest.mark.parametrize("name", NARROW)
def test_the_fast_copy_computes_what_the_member_does(name):
    member, images = used_member(name), torch.rand(6, 3, 16, 16)
    before = {key: value.clone() for key, value in member.state_dict().items()}
    with torch.inference_mode():
        fast = logits_of(FeatureExtractor(member, Compute(CPU, "32-true")), images.clone(), [PAPER])
    assert member.training
    assert all(torch.equal(value, before[key]) for key, value in member.state_dict().items())
    plain = perturbed_logits(member.eval(), images, 4, [PAPER])
    torch.testing.assert_close(fast[CLEAN], plain[CLEAN], atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(fast[PAPER], plain[PAPER], atol=1e-3, rtol=1e-3)
    assert (plain[PAPER] - plain[CLEAN]).abs().max() > 3e-3


@pytest.mark.parametrize("precision", ["32-true", "auto"])
@pytest.mark.parametrize("name", NARROW)
def test_logits_do_not_depend_on_the_batch(name, precision):
    extractor, images = FeatureExtractor(used_member(name), choose_compute(CPU, precision)), torch.rand(21, 3, 16, 16)
    whole = logits_of(extractor, images, [PAPER])[PAPER]
    for size in (1, 8):
        parts = torch.cat([logits_of(extractor, batch, [PAPER])[PAPER] for batch in images.split(size)])
        torch.testing.assert_close(parts, whole, atol=1e-5, rtol=1e-5)
    among_others = logits_of(extractor, torch.cat([images[:3], torch.ones(18, 3, 16, 16)]), [PAPER])[PAPER]
    assert torch.equal(among_others[:3], whole[:3])


@pytest.mark.parametrize(("native", "precision"), [(True, "bf16-mixed"), (False, "32-true")])
def test_bfloat16_is_chosen_only_where_it_is_native(monkeypatch, native, precision):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: native)
    monkeypatch.setattr(torch.cpu, "_is_amx_tile_supported", lambda: False)
    monkeypatch.setattr(torch.ops.mkldnn, "_is_mkldnn_bf16_supported", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (8, 0) if native else (7, 5))
    for device in (CPU, torch.device("cuda", 0)):
        compute = choose_compute(device)
        assert compute.precision == precision
        assert (compute.memory_format == torch.channels_last) == (native or device == CPU)


def test_devices_follow_lightnings_arguments(monkeypatch):
    with pytest.raises(OodloError, match="can use no GPU"):
        choose_device("cuda")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr("oodlo.system.devices.check_kernels", lambda index: None)
    assert choose_device("auto", [3, 1], rank=1) == torch.device("cuda", 1)
    assert choose_device("gpu", 3, rank=2) == torch.device("cuda", 2)
    assert choose_device("cpu", 2, rank=1) == CPU
    with pytest.raises(OodloError, match="4 GPUs are visible"):
        choose_device("auto", 5)


@pytest.mark.parametrize("functional", [False, True])
def test_a_users_network_never_gives_16_bit_logits(functional):
    torch.manual_seed(0)
    member, images = Member(Tangled(3, 4, functional), range(4), [0.5] * 3, [0.2] * 3), torch.rand(50, 3, 8, 8)
    member.adapt(example_images(3, 8, 8))
    logits = logits_of(FeatureExtractor(member, Compute(CPU, "bf16-mixed")), images, [PAPER])
    for each in logits.values():
        assert (each == each.bfloat16()).float().mean() < 0.1
    torch.testing.assert_close(logits[CLEAN], member(images), atol=0.01, rtol=0)


def test_any_network_that_ends_in_a_linear_layer_is_split_there_and_can_be_a_trunk():
    model, images = Component(_target_="plugins.Tangled"), torch.rand(5, 3, 8, 8)
    trunk = untrained(model, [(0, 1), (1, 2, 3)], branch_depth=0).requires_grad_(False)
    outputs = read_outputs([FeatureExtractor(trunk, Compute(CPU, "32-true"))], images, ["penultimate"])
    pooled = trunk.trunk[0].first((images - 0.4) / 0.3).relu().mean(dim=(2, 3))
    torch.testing.assert_close(list(outputs.penultimate()), [pooled, pooled])
    torch.testing.assert_close([layer(pooled) for layer in outputs.final_layers()], outputs.logits())
    with pytest.raises(OodloError, match="straight from a torch"):
        untrained(Component(_target_="plugins.Tangled", functional=True), [(0, 1)], branch_depth=0)


KINDS = ["features", "penultimate", "feature_maps", Patches((1,)), PAPER]
MODELS = {
    "built-in": {"_target_": "oodlo.networks.SmallCNN", "width": 4},
    "foreign": {"_target_": "plugins.two_stages"},
    "library": {
        "_target_": "oodlo.networks.Timm",
        "architecture": "test_resnet",
        "size": [32, 32],
        "interpolation": "bicubic",
    },
}


@pytest.mark.parametrize("name", MODELS)
def test_threads_get_the_answers_of_one_and_leave_no_trace(name):
    extractor = FeatureExtractor(untrained(MODELS[name], [(0, 1, 2)]), Compute(CPU, "32-true"))
    batches = [torch.rand(1 + at % 3, 3, 16, 16) for at in range(24)]
    hooks = [list(module._forward_hooks) for module in extractor.classifier.modules()]
    alone = [extractor.read(images, KINDS) for images in batches]
    with ThreadPoolExecutor(8) as pool:
        torch.testing.assert_close(list(pool.map(lambda images: extractor.read(images, KINDS), batches)), alone)
    assert [list(module._forward_hooks) for module in extractor.classifier.modules()] == hooks
    found = alone[2]
    torch.testing.assert_close(found["feature_maps"][0].mean(dim=(2, 3)), found["penultimate"][0])
    torch.testing.assert_close(found[Patches((1,))][0].mean(dim=(1, 2)), found["features"][1][:, :, 0])


def test_a_transformers_patches_are_its_tokens_without_the_class_token():
    model = MODELS["library"] | {"architecture": "test_vit", "size": [160, 160]}
    member, images = untrained(model, [(0, 1)], (160, 160, 3)), torch.rand(2, 3, 160, 160)
    (expected,) = member.network.body.network.forward_intermediates((images - 0.4) / 0.3, [2], intermediates_only=True)
    ((patches,),) = read_outputs([FeatureExtractor(member, Compute(CPU, "32-true"))], images, []).patches([2])
    torch.testing.assert_close(patches, expected.permute(0, 2, 3, 1), atol=1e-4, rtol=1e-4)
