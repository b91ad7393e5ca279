# The steps up to evaluate, for `dvc repro` and `dvc exp run`. Nothing is registered or promoted.
vars:
  - svs: PATH="$PATH:.venv/bin" svs stage

stages:
  prepare:
    cmd: ${svs} prepare
    always_changed: true # the source may be any folder or address; when it is unchanged, nothing is decoded
    params: [data]
    outs:
      - experiment/data-version.txt: { cache: false }
      - experiment/dependencies.txt: { cache: false } # changes with svs's code, and with what a fine-tuning starts from
  search:
    cmd: ${svs} search
    deps: [experiment/data-version.txt, experiment/dependencies.txt]
    params: [seed, stems, data, model, train, search, separate]
    outs: [experiment/search.json]
  train:
    cmd: ${svs} train
    deps: [experiment/data-version.txt, experiment/dependencies.txt, experiment/search.json]
    params: [seed, stems, data, model, train, separate]
    outs: [experiment/model, experiment/loss.json, experiment/valid_sdr.json]
  evaluate:
    cmd: ${svs} evaluate
    deps: [experiment/data-version.txt, experiment/dependencies.txt, experiment/model]
    params: [separate, evaluate]
    outs: [experiment/evaluation, experiment/metrics.json]

metrics: [experiment/metrics.json]

plots:
  - experiment/loss.json: { x: step, y: loss }
  - experiment/valid_sdr.json: { x: step, y: valid_sdr }
