# Written by `rollwatch dvc init`. Run that again in place of editing this file.
stages:
  settings:
    desc: Write down the settings that each branch depends on
    cmd: rollwatch dvc stage settings --data data --outputs outputs --config params.toml
    deps:
    - params.toml
    outs:
    - outputs/params.json:
        cache: false
  ingest:
    desc: Add new data from every source to the lake
    cmd: rollwatch dvc stage ingest --data data --outputs outputs --config params.toml
    deps:
    - data
    params:
    - outputs/params.json:
      - data_steps
    outs:
    - outputs/ingest
    - outputs/lake
  validate:
    desc: Check the lake
    cmd: rollwatch dvc stage validate --data data --outputs outputs --config params.toml
    deps:
    - outputs/ingest
    - outputs/lake
    params:
    - outputs/params.json:
      - data_steps
    outs:
    - outputs/validate
    metrics:
    - outputs/metrics/validate.json:
        cache: false
  label:
    desc: Combine people's scores and the bot's rules
    cmd: rollwatch dvc stage label --data data --outputs outputs --config params.toml
    deps:
    - outputs/validate
    - outputs/lake
    params:
    - outputs/params.json:
      - data_steps
    outs:
    - outputs/label
  snapshot:
    desc: Give the validated data a version
    cmd: rollwatch dvc stage snapshot --data data --outputs outputs --config params.toml
    deps:
    - outputs/label
    - outputs/lake
    params:
    - outputs/params.json:
      - data_steps
    outs:
    - outputs/snapshot
    - outputs/data-version.json:
        cache: false
  featurize:
    desc: Compute each deployment's features
    cmd: rollwatch dvc stage featurize --data data --outputs outputs --config params.toml
    deps:
    - outputs/data-version.json
    params:
    - outputs/params.json:
      - model_steps
    outs:
    - outputs/featurize
  train:
    desc: Fit the models, and choose one
    cmd: rollwatch dvc stage train --data data --outputs outputs --config params.toml
    deps:
    - outputs/featurize
    params:
    - outputs/params.json:
      - model_steps
    outs:
    - outputs/train
  evaluate:
    desc: Choose the threshold and replay held-out deployments
    cmd: rollwatch dvc stage evaluate --data data --outputs outputs --config params.toml
    deps:
    - outputs/train
    params:
    - outputs/params.json:
      - model_steps
    outs:
    - outputs/evaluate
    metrics:
    - outputs/metrics/evaluate.json:
        cache: false
    plots:
    - outputs/plots/evaluate.json:
        x: fpr
        y: recall
  register:
    desc: Record the model as a new version
    cmd: rollwatch dvc stage register --data data --outputs outputs --config params.toml
    deps:
    - outputs/evaluate
    params:
    - outputs/params.json:
      - model_steps
    outs:
    - outputs/register
  gate:
    desc: Hold the model to the floors and the champion
    cmd: rollwatch dvc stage gate --data data --outputs outputs --config params.toml
    deps:
    - outputs/register
    params:
    - outputs/params.json:
      - model_steps
    outs:
    - outputs/gate
    metrics:
    - outputs/metrics/gate.json:
        cache: false
  train_detector:
    desc: Fit the detectors, and choose one
    cmd: rollwatch dvc stage train_detector --data data --outputs outputs --config params.toml
    deps:
    - outputs/data-version.json
    params:
    - outputs/params.json:
      - detector_steps
    outs:
    - outputs/train_detector
  evaluate_detector:
    desc: Score held-out time with the detector
    cmd: rollwatch dvc stage evaluate_detector --data data --outputs outputs --config params.toml
    deps:
    - outputs/train_detector
    params:
    - outputs/params.json:
      - detector_steps
    outs:
    - outputs/evaluate_detector
    metrics:
    - outputs/metrics/evaluate_detector.json:
        cache: false
    plots:
    - outputs/plots/evaluate_detector.json:
        x: fpr
        y: recall
  register_detector:
    desc: Record the detector as a new version
    cmd: rollwatch dvc stage register_detector --data data --outputs outputs --config params.toml
    deps:
    - outputs/evaluate_detector
    params:
    - outputs/params.json:
      - detector_steps
    outs:
    - outputs/register_detector
  gate_detector:
    desc: Hold the detector to the floors and the champion
    cmd: rollwatch dvc stage gate_detector --data data --outputs outputs --config params.toml
    deps:
    - outputs/register_detector
    params:
    - outputs/params.json:
      - detector_steps
    outs:
    - outputs/gate_detector
    metrics:
    - outputs/metrics/gate_detector.json:
        cache: false
