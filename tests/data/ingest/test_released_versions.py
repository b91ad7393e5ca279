"""A source that the release with format 1 read rightly keeps the data version that it gave."""

import numpy as np
import pytest

from tests.data.helpers import checked, noise, write
from tests.data.ingest.test_layouts import LAYOUTS


def files_named(*names):
    return {f"{name}.wav": noise(seed) for seed, name in enumerate(names)}


SOURCES = LAYOUTS | {
    "a session": files_named(
        "s/01_Kick",
        "s/02_SnareTop",
        "s/03_BassDI",
        "s/04_ElecGtr1",
        "s/05_Rhodes",
        "s/06_LeadVox",
        "s/07_BV1",
    ),
    "numbered titles": files_named("01 A - Vocals", "01 A - Inst", "02 B - Vocals", "02 B - Inst"),
    "numbered stem folders": files_named(
        *(f"{s}/{s}_{n}" for s in ("vocals", "drums", "bass") for n in (1, 2))
    ),
    "a voice in the title": files_named("My Voice - Vocals", "My Voice - Drums", "B - Vocals", "B - Drums"),
    "an instrumental song": files_named("vocals/A", "inst/A", "vocals/B", "inst/B", "inst/C"),
    "dev beside train": files_named(*(f"{h}/{h} 1/{s}" for h in ("train", "dev") for s in ("vox", "bass"))),
    "MIR-1K": {f"Wavfile/amy_1_0{n}.wav": np.vstack([noise(n), noise(n + 5)]) for n in (1, 2)},
}
# From `svs data check --json` of that release.
VERSIONS = dict.fromkeys(LAYOUTS, "ea96648e4db5374054174a3126deb98d") | {
    "a session": "65cbc1027140bba609a905d9b5b8a94b",
    "numbered titles": "c8433205d432c50ae47c51961576b0a9",
    "numbered stem folders": "9633c4412ae108e3312fb9bed53af567",
    "a voice in the title": "b8631eb6cfe9a27441a2d6fd3ab92384",
    "an instrumental song": "72d1a7ea637ce0cabbe2fdde40fd606c",
    "dev beside train": "31dc79d735affadc7c5f412056a98c84",
    "MIR-1K": "eb72583834fc5934ca47f9f4399f3993",
}


@pytest.mark.parametrize("source", SOURCES)
def test_a_source_keeps_its_released_version(source):
    assert checked(write("source", SOURCES[source])).version == VERSIONS[source]
