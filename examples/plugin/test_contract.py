from svs_example.augmentation import Tilt
from svs_example.block import GatedConv
from svs_example.family import Framewise
from svs_example.loss import LogMSE
from svs_example.metric import PauseLevel

from svs import testing


def test_the_block():
    testing.check_block(GatedConv, {"kernel": 5})


def test_the_loss():
    testing.check_loss(LogMSE)


def test_the_augmentation():
    testing.check_augmentation(Tilt)


def test_the_family():
    testing.check_family(Framewise, {"width": 16})


def test_the_metric():
    testing.check_metric(PauseLevel, {"share": 0.2})
