import pytest
import torch
from support import NARROW, settings_for, untrained
from torchvision.models import resnet18

from oodlo.errors import OodloError
from oodlo.networks.architecture import LIVE, Architecture
from oodlo.networks.assembly import build_network, live_member, restore_classifier
from oodlo.networks.features import Features


def parameters(network):
    return sum(parameter.numel() for parameter in network.parameters())


@pytest.mark.parametrize(("name", "count"), [("densenet_bc", 769_162), ("wrn_28_10", 36_479_194)])
def test_the_papers_networks_have_the_published_sizes(name, count):
    assert parameters(build_network(settings_for(f"model={name}").model, 3, 10)) == count


def test_resnet18_is_torchvisions_with_a_smaller_stem():
    ours = build_network(settings_for("model=resnet18").model, 3, 10)
    assert parameters(ours) == parameters(resnet18(num_classes=10)) - 64 * 3 * (7 * 7 - 3 * 3)


@pytest.mark.parametrize(("width", "channels"), [("2", [2, 4, 6, 8, 8]), ("[2,3,5,7,11]", [2, 3, 5, 7, 11])])
def test_the_small_network_takes_one_width_or_one_for_each_layer(width, channels):
    network = build_network(settings_for(f"model.width={width}").model, 3, 4)
    assert [layer.out_channels for layer in network.modules() if isinstance(layer, torch.nn.Conv2d)] == channels
    assert network(torch.rand(2, 3, 8, 8)).shape == (2, 4)


@pytest.mark.parametrize("width", ["0", "1.5", "true", "null", "broad", "[2,2]", "[2,2,0,2,2]", "[2,2,2.5,2,2]"])
def test_a_bad_width_is_refused(width):
    with pytest.raises(OodloError, match=r"model\.width must be a whole number of 1 or more, or a list of five"):
        build_network(settings_for(f"model.width={width}").model, 3, 4)


@pytest.mark.parametrize("name", NARROW)
def test_any_channel_count_and_size_trains(name):
    model = settings_for(f"model={name}", *NARROW[name]).model
    for channels, height, width in [(1, 8, 8), (3, 36, 36), (5, 13, 50), (2, 1, 1)]:
        network = build_network(model, channels, 7)
        logits = network(torch.rand(3, channels, height, width))
        logits.square().sum().backward()
        assert logits.shape == (3, 7)
        assert all(parameter.grad.isfinite().all() for parameter in network.parameters())


@pytest.mark.parametrize("name", NARROW)
def test_logits_keep_float32_under_autocast(name):
    network = build_network(settings_for(f"model={name}", *NARROW[name]).model, 3, 4)
    with torch.autocast("cpu", torch.bfloat16):
        logits = network(torch.rand(4, 3, 8, 8))
    assert not torch.equal(logits, logits.bfloat16().float())


def last_map(network, images):
    *early, last, _ = network
    return torch.nn.Sequential(*early, *list(last)[:-1])(images)


@pytest.mark.parametrize("name", ["densenet_bc", "wrn_28_10"])
@pytest.mark.parametrize(
    ("own", "given", "window"), [(None, 36, 8), (32, 36, 8), (32, 32, 8), (36, 36, 9), (35, 35, 9), (None, 48, 12)]
)
def test_the_papers_networks_pool_the_published_window_but_never_cut_their_own_images(name, own, given, window):
    model = settings_for(f"model={name}", *NARROW[name]).model
    network = untrained(model, [(0, 1)], (own, own, 3)).network if own else build_network(model, 3, 2).eval()
    images = torch.rand(2, 3, given, given)
    pooled = torch.nn.functional.avg_pool2d(last_map(network, images), window).flatten(1)
    features = Features(with_stages=True)
    torch.testing.assert_close(network(images, features), network.final_layer()(pooled))
    torch.testing.assert_close(features.stages[-1][..., 0], pooled)  # What knn and mahalanobis read.


def test_a_live_network_pools_its_own_images_whole():
    model = settings_for("model=densenet_bc", *NARROW["densenet_bc"]).model
    live = build_network(model, 3, 2).eval()
    architecture = Architecture(model={"_target_": LIVE}, image_shape=(35, 35, 3))
    member = restore_classifier(architecture, [(0, 1)], live_member(live, (0, 1)).state_dict(), live)
    images = torch.rand(2, 3, 35, 35)
    torch.testing.assert_close(member(images), live.final_layer()(last_map(live, images).mean(dim=(2, 3))))
