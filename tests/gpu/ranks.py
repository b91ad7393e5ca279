"""One of two ranks: it trains half way, and then resumes from that checkpoint."""

import sys
from pathlib import Path

from svs.storage.shared_file import SharedFile
from svs.training.loop import Trainer
from svs.training.ranks import Ranks
from tests.gpu.cases import job_of, settings_of

# No batch normalisation, which would see other chunks. Adam would turn a rounding into a full step.
SETTINGS = settings_of("dgru", "fp32", optimizer="sgd", learning_rate=0.01)

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    checkpoint = SharedFile(folder / "checkpoint.safetensors")
    with Ranks.from_environment(SETTINGS.device) as ranks:
        Trainer(job_of(folder, SETTINGS), checkpoint, ranks=ranks, share=0.5).fit_until()
        resumed = Trainer(job_of(folder, SETTINGS), checkpoint, ranks=ranks)
        assert resumed.state.step > 0
        resumed.fit()
