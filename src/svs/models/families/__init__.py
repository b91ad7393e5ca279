"""One file for each model family, and the table that they are found by, beside those of plug-ins."""

from typing import Any

from svs.models.base import SeparationModel
from svs.plugins import Extra, Kind

FAMILIES: Kind[SeparationModel[Any]] = Kind(
    "model family",
    "svs.families",
    SeparationModel,
    {
        "bs-roformer": "svs.models.families.bs_roformer:BSRoFormer",
        "catnet": "svs.models.families.catnet:CatNet",
        "dgru": "svs.models.families.dgru:DGRU",
        "dttnet": "svs.models.families.dttnet:DTTNet",
        "htdemucs": Extra("svs.models.families.htdemucs:HTDemucs", extra="demucs", package="demucs"),
        "mdx23c": "svs.models.families.mdx23c:MDX23C",
        "mel-band-roformer": "svs.models.families.mel_band_roformer:MelBandRoFormer",
        "open-unmix": Extra(
            "svs.models.families.open_unmix:OpenUnmix", extra="openunmix", package="openunmix"
        ),
        "scnet": "svs.models.families.scnet:SCNet",
        "unet": "svs.models.families.unet:UNet",
        "ynet": "svs.models.families.ynet:YNet",
    },
    name_attribute="family",
)
