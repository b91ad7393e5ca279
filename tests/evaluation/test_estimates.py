from pathlib import Path
from unicodedata import normalize

from svs.evaluation.estimates import EstimatesFolder
from tests.data.helpers import ingested, noise, pairs, write


def test_a_folder_with_decomposed_accents_is_found():
    songs = ingested(write("source", pairs(["test/Café"])))[1].songs()
    file = normalize("NFD", "test/Café/vocals.wav")
    estimates = EstimatesFolder(write("estimates", {file: noise(0)}), songs)
    assert estimates.files(songs[0]) == {"vocals": Path("estimates", file)}
