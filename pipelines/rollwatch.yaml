# PIPELINE DEFINITION
# Name: rollwatch
# Description: Ingests and validates data, then trains, evaluates and gates a model and a detector.
# Inputs:
#    budget: float [Default: 0.0]
#    data: str [Default: '']
#    data_version: str [Default: '']
#    detector: str [Default: '']
#    device: str [Default: '']
#    label_set: str [Default: '']
#    leave_to_review: bool [Default: False]
#    model: str [Default: '']
#    run_id: str [Default: '']
#    seed: int [Default: -1.0]
#    until: str [Default: '']
#    with_detector: bool [Default: True]
#    with_model: bool [Default: True]
# Outputs:
#    data_version: str
#    detector_decision: str
#    detector_status: str
#    detector_version: int
#    model_decision: str
#    model_status: str
#    model_version: int
components:
  comp-evaluate:
    executorLabel: exec-evaluate
    inputDefinitions:
      artifacts:
        source:
          artifactType:
            schemaTitle: system.Model
            schemaVersion: 0.0.1
      parameters:
        step:
          parameterType: STRING
    outputDefinitions:
      artifacts:
        classification:
          artifactType:
            schemaTitle: system.ClassificationMetrics
            schemaVersion: 0.0.1
        metrics:
          artifactType:
            schemaTitle: system.Metrics
            schemaVersion: 0.0.1
        model:
          artifactType:
            schemaTitle: system.Model
            schemaVersion: 0.0.1
        report:
          artifactType:
            schemaTitle: system.HTML
            schemaVersion: 0.0.1
  comp-evaluate-detector:
    executorLabel: exec-evaluate-detector
    inputDefinitions:
      artifacts:
        source:
          artifactType:
            schemaTitle: system.Model
            schemaVersion: 0.0.1
      parameters:
        step:
          parameterType: STRING
    outputDefinitions:
      artifacts:
        classification:
          artifactType:
            schemaTitle: system.ClassificationMetrics
            schemaVersion: 0.0.1
        metrics:
          artifactType:
            schemaTitle: system.Metrics
            schemaVersion: 0.0.1
        model:
          artifactType:
            schemaTitle: system.Model
            schemaVersion: 0.0.1
        report:
          artifactType:
            schemaTitle: system.HTML
            schemaVersion: 0.0.1
  comp-featurize:
    executorLabel: exec-featurize
    inputDefinitions:
      artifacts:
        source:
          artifactType:
            schemaTitle: system.Dataset
            schemaVersion: 0.0.1
      parameters:
        step:
          parameterType: STRING
    outputDefinitions:
      artifacts:
        dataset:
          artifactType:
            schemaTitle: system.Dataset
            schemaVersion: 0.0.1
        metrics:
          artifactType:
            schemaTitle: system.Metrics
            schemaVersion: 0.0.1
  comp-for-loop-1:
    dag:
      tasks:
        train-cpu-candidate:
          cachingOptions: {}
          componentRef:
            name: comp-train-cpu-candidate
          inputs:
            artifacts:
              source:
                componentInputArtifact: pipelinechannel--featurize-dataset
            parameters:
              candidate:
                componentInputParameter: pipelinechannel--train-cpu-slate-Output-loop-item
              step:
                runtimeValue:
                  constant: train
          retryPolicy:
            backoffDuration: 60s
            backoffFactor: 2.0
            backoffMaxDuration: 65520s
            maxRetryCount: 2
          taskInfo:
            name: train-cpu-candidate
    inputDefinitions:
      artifacts:
        pipelinechannel--featurize-dataset:
          artifactType:
            schemaTitle: system.Dataset
            schemaVersion: 0.0.1
      parameters:
        pipelinechannel--train-cpu-slate-Output:
          parameterType: LIST
        pipelinechannel--train-cpu-slate-Output-loop-item:
          parameterType: STRING
  comp-for-loop-2:
    dag:
      tasks:
        train-gpu-candidate:
          cachingOptions: {}
          componentRef:
            name: comp-train-gpu-candidate
          inputs:
            artifacts:
              source:
                componentInputArtifact: pipelinechannel--featurize-dataset
            parameters:
              candidate:
                componentInputParameter: pipelinechannel--train-gpu-slate-Output-loop-item
              step:
                runtimeValue:
                  constant: train
          retryPolicy:
            backoffDuration: 60s
            backoffFactor: 2.0
            backoffMaxDuration: 65520s
            maxRetryCount: 2
          taskInfo:
            name: train-gpu-candidate
    inputDefinitions:
      artifacts:
        pipelinechannel--featurize-dataset:
          artifactType:
            schemaTitle: system.Dataset
            schemaVersion: 0.0.1
      parameters:
        pipelinechannel--train-gpu-slate-Output:
          parameterType: LIST
        pipelinechannel--train-gpu-slate-Output-loop-item:
          parameterType: STRING
  comp-for-loop-3:
    dag:
      tasks:
        train-detector-cpu-candidate:
          cachingOptions: {}
          componentRef:
            name: comp-train-detector-cpu-candidate
          inputs:
            artifacts:
              source:
                componentInputArtifact: pipelinechannel--snapshot-dataset
            parameters:
              candidate:
                componentInputParameter: pipelinechannel--train-detector-cpu-slate-Output-loop-item
              step:
                runtimeValue:
                  constant: train_detector
          retryPolicy:
            backoffDuration: 60s
            backoffFactor: 2.0
            backoffMaxDuration: 65520s
            maxRetryCount: 2
          taskInfo:
            name: train-detector-cpu-candidate
    inputDefinitions:
      artifacts:
        pipelinechannel--snapshot-dataset:
          artifactType:
            schemaTitle: system.Dataset
            schemaVersion: 0.0.1
      parameters:
        pipelinechannel--train-detector-cpu-slate-Output:
          parameterType: LIST
        pipelinechannel--train-detector-cpu-slate-Output-loop-item:
          parameterType: STRING
  comp-for-loop-4:
    dag:
      tasks:
        train-detector-gpu-candidate:
          cachingOptions: {}
          componentRef:
            name: comp-train-detector-gpu-candidate
          inputs:
            artifacts:
              source:
                componentInputArtifact: pipelinechannel--snapshot-dataset
            parameters:
              candidate:
                componentInputParameter: pipelinechannel--train-detector-gpu-slate-Output-loop-item
              step:
                runtimeValue:
                  constant: train_detector
          retryPolicy:
            backoffDuration: 60s
            backoffFactor: 2.0
            backoffMaxDuration: 65520s
            maxRetryCount: 2
          taskInfo:
            name: train-detector-gpu-candidate
    inputDefinitions:
      artifacts:
        pipelinechannel--snapshot-dataset:
          artifactType:
            schemaTitle: system.Dataset
            schemaVersion: 0.0.1
      parameters:
        pipelinechannel--train-detector-gpu-slate-Output:
          parameterType: LIST
        pipelinechannel--train-detector-gpu-slate-Output-loop-item:
          parameterType: STRING
  comp-gate:
    executorLabel: exec-gate
    inputDefinitions:
      artifacts:
        source:
          artifactType:
            schemaTitle: system.Model
            schemaVersion: 0.0.1
      parameters:
        step:
          parameterType: STRING
    outputDefinitions:
      artifacts:
        metrics:
          artifactType:
            schemaTitle: system.Metrics
            schemaVersion: 0.0.1
        model:
          artifactType:
            schemaTitle: system.Model
            schemaVersion: 0.0.1
        review:
          artifactType:
            schemaTitle: system.HTML
            schemaVersion: 0.0.1
      parameters:
        data_version:
          parameterType: STRING
        decision:
          parameterType: STRING
        status:
          parameterType: STRING
        version:
          parameterType: NUMBER_INTEGER
  comp-gate-detector:
    executorLabel: exec-gate-detector
    inputDefinitions:
      artifacts:
        source:
          artifactType:
            schemaTitle: system.Model
            schemaVersion: 0.0.1
      parameters:
        step:
          parameterType: STRING
    outputDefinitions:
      artifacts:
        metrics:
          artifactType:
            schemaTitle: system.Metrics
            schemaVersion: 0.0.1
        model:
          artifactType:
            schemaTitle: system.Model
            schemaVersion: 0.0.1
        review:
          artifactType:
            schemaTitle: system.HTML
            schemaVersion: 0.0.1
      parameters:
        data_version:
          parameterType: STRING
        decision:
          parameterType: STRING
        status:
          parameterType: STRING
        version:
          parameterType: NUMBER_INTEGER
  comp-ingest:
    executorLabel: exec-ingest
    inputDefinitions:
      parameters:
        budget:
          defaultValue: 0.0
          isOptional: true
          parameterType: NUMBER_DOUBLE
        data:
          defaultValue: ''
          isOptional: true
          parameterType: STRING
        data_version:
          defaultValue: ''
          isOptional: true
          parameterType: STRING
        detector:
          defaultValue: ''
          isOptional: true
          parameterType: STRING
        device:
          defaultValue: ''
          isOptional: true
          parameterType: STRING
        label_set:
          defaultValue: ''
          isOptional: true
          parameterType: STRING
        leave_to_review:
          defaultValue: false
          isOptional: true
          parameterType: BOOLEAN
        model:
          defaultValue: ''
          isOptional: true
          parameterType: STRING
        run_id:
          defaultValue: ''
          isOptional: true
          parameterType: STRING
        seed:
          defaultValue: -1.0
          isOptional: true
          parameterType: NUMBER_INTEGER
        step:
          parameterType: STRING
        until:
          defaultValue: ''
          isOptional: true
          parameterType: STRING
        with_detector:
          defaultValue: true
          isOptional: true
          parameterType: BOOLEAN
        with_model:
          defaultValue: true
          isOptional: true
          parameterType: BOOLEAN
    outputDefinitions:
      artifacts:
        dataset:
          artifactType:
            schemaTitle: system.Dataset
            schemaVersion: 0.0.1
        metrics:
          artifactType:
            schemaTitle: system.Metrics
            schemaVersion: 0.0.1
  comp-label:
    executorLabel: exec-label
    inputDefinitions:
      artifacts:
        source:
          artifactType:
            schemaTitle: system.Dataset
            schemaVersion: 0.0.1
      parameters:
        step:
          parameterType: STRING
    outputDefinitions:
      artifacts:
        dataset:
          artifactType:
            schemaTitle: system.Dataset
            schemaVersion: 0.0.1
        metrics:
          artifactType:
            schemaTitle: system.Metrics
            schemaVersion: 0.0.1
  comp-register:
    executorLabel: exec-register
    inputDefinitions:
      artifacts:
        source:
          artifactType:
            schemaTitle: system.Model
            schemaVersion: 0.0.1
      parameters:
        step:
          parameterType: STRING
    outputDefinitions:
      artifacts:
        metrics:
          artifactType:
            schemaTitle: system.Metrics
            schemaVersion: 0.0.1
        model:
          artifactType:
            schemaTitle: system.Model
            schemaVersion: 0.0.1
  comp-register-detector:
    executorLabel: exec-register-detector
    inputDefinitions:
      artifacts:
        source:
          artifactType:
            schemaTitle: system.Model
            schemaVersion: 0.0.1
      parameters:
        step:
          parameterType: STRING
    outputDefinitions:
      artifacts:
        metrics:
          artifactType:
            schemaTitle: system.Metrics
            schemaVersion: 0.0.1
        model:
          artifactType:
            schemaTitle: system.Model
            schemaVersion: 0.0.1
  comp-snapshot:
    executorLabel: exec-snapshot
    inputDefinitions:
      artifacts:
        source:
          artifactType:
            schemaTitle: system.Dataset
            schemaVersion: 0.0.1
      parameters:
        step:
          parameterType: STRING
    outputDefinitions:
      artifacts:
        dataset:
          artifactType:
            schemaTitle: system.Dataset
            schemaVersion: 0.0.1
        metrics:
          artifactType:
            schemaTitle: system.Metrics
            schemaVersion: 0.0.1
  comp-train:
    executorLabel: exec-train
    inputDefinitions:
      artifacts:
        source:
          artifactType:
            schemaTitle: system.Dataset
            schemaVersion: 0.0.1
      parameters:
        step:
          parameterType: STRING
    outputDefinitions:
      artifacts:
        metrics:
          artifactType:
            schemaTitle: system.Metrics
            schemaVersion: 0.0.1
        model:
          artifactType:
            schemaTitle: system.Model
            schemaVersion: 0.0.1
  comp-train-cpu-candidate:
    executorLabel: exec-train-cpu-candidate
    inputDefinitions:
      artifacts:
        source:
          artifactType:
            schemaTitle: system.Dataset
            schemaVersion: 0.0.1
      parameters:
        candidate:
          parameterType: STRING
        step:
          parameterType: STRING
    outputDefinitions:
      artifacts:
        metrics:
          artifactType:
            schemaTitle: system.Metrics
            schemaVersion: 0.0.1
        model:
          artifactType:
            schemaTitle: system.Model
            schemaVersion: 0.0.1
  comp-train-cpu-slate:
    executorLabel: exec-train-cpu-slate
    inputDefinitions:
      artifacts:
        source:
          artifactType:
            schemaTitle: system.Dataset
            schemaVersion: 0.0.1
      parameters:
        place:
          parameterType: STRING
        step:
          parameterType: STRING
    outputDefinitions:
      parameters:
        Output:
          parameterType: LIST
  comp-train-detector:
    executorLabel: exec-train-detector
    inputDefinitions:
      artifacts:
        source:
          artifactType:
            schemaTitle: system.Dataset
            schemaVersion: 0.0.1
      parameters:
        step:
          parameterType: STRING
    outputDefinitions:
      artifacts:
        metrics:
          artifactType:
            schemaTitle: system.Metrics
            schemaVersion: 0.0.1
        model:
          artifactType:
            schemaTitle: system.Model
            schemaVersion: 0.0.1
  comp-train-detector-cpu-candidate:
    executorLabel: exec-train-detector-cpu-candidate
    inputDefinitions:
      artifacts:
        source:
          artifactType:
            schemaTitle: system.Dataset
            schemaVersion: 0.0.1
      parameters:
        candidate:
          parameterType: STRING
        step:
          parameterType: STRING
    outputDefinitions:
      artifacts:
        metrics:
          artifactType:
            schemaTitle: system.Metrics
            schemaVersion: 0.0.1
        model:
          artifactType:
            schemaTitle: system.Model
            schemaVersion: 0.0.1
  comp-train-detector-cpu-slate:
    executorLabel: exec-train-detector-cpu-slate
    inputDefinitions:
      artifacts:
        source:
          artifactType:
            schemaTitle: system.Dataset
            schemaVersion: 0.0.1
      parameters:
        place:
          parameterType: STRING
        step:
          parameterType: STRING
    outputDefinitions:
      parameters:
        Output:
          parameterType: LIST
  comp-train-detector-gpu-candidate:
    executorLabel: exec-train-detector-gpu-candidate
    inputDefinitions:
      artifacts:
        source:
          artifactType:
            schemaTitle: system.Dataset
            schemaVersion: 0.0.1
      parameters:
        candidate:
          parameterType: STRING
        step:
          parameterType: STRING
    outputDefinitions:
      artifacts:
        metrics:
          artifactType:
            schemaTitle: system.Metrics
            schemaVersion: 0.0.1
        model:
          artifactType:
            schemaTitle: system.Model
            schemaVersion: 0.0.1
  comp-train-detector-gpu-slate:
    executorLabel: exec-train-detector-gpu-slate
    inputDefinitions:
      artifacts:
        source:
          artifactType:
            schemaTitle: system.Dataset
            schemaVersion: 0.0.1
      parameters:
        place:
          parameterType: STRING
        step:
          parameterType: STRING
    outputDefinitions:
      parameters:
        Output:
          parameterType: LIST
  comp-train-gpu-candidate:
    executorLabel: exec-train-gpu-candidate
    inputDefinitions:
      artifacts:
        source:
          artifactType:
            schemaTitle: system.Dataset
            schemaVersion: 0.0.1
      parameters:
        candidate:
          parameterType: STRING
        step:
          parameterType: STRING
    outputDefinitions:
      artifacts:
        metrics:
          artifactType:
            schemaTitle: system.Metrics
            schemaVersion: 0.0.1
        model:
          artifactType:
            schemaTitle: system.Model
            schemaVersion: 0.0.1
  comp-train-gpu-slate:
    executorLabel: exec-train-gpu-slate
    inputDefinitions:
      artifacts:
        source:
          artifactType:
            schemaTitle: system.Dataset
            schemaVersion: 0.0.1
      parameters:
        place:
          parameterType: STRING
        step:
          parameterType: STRING
    outputDefinitions:
      parameters:
        Output:
          parameterType: LIST
  comp-validate:
    executorLabel: exec-validate
    inputDefinitions:
      artifacts:
        source:
          artifactType:
            schemaTitle: system.Dataset
            schemaVersion: 0.0.1
      parameters:
        step:
          parameterType: STRING
    outputDefinitions:
      artifacts:
        dataset:
          artifactType:
            schemaTitle: system.Dataset
            schemaVersion: 0.0.1
        metrics:
          artifactType:
            schemaTitle: system.Metrics
            schemaVersion: 0.0.1
        report:
          artifactType:
            schemaTitle: system.HTML
            schemaVersion: 0.0.1
deploymentSpec:
  executors:
    exec-evaluate:
      container:
        args:
        - --executor_input
        - '{{$}}'
        - --function_to_execute
        - evaluate_model
        command:
        - sh
        - -ec
        - 'program_path=$(mktemp -d)


          printf "%s" "$0" > "$program_path/ephemeral_component.py"

          _KFP_RUNTIME=true python3 -m kfp.dsl.executor_main                         --component_module_path                         "$program_path/ephemeral_component.py"                         "$@"

          '
        - "\nimport kfp\nfrom kfp import dsl\nfrom kfp.dsl import *\nfrom typing import\
          \ *\n\ndef evaluate_model(\n    step: str,\n    source: Input[Model],\n\
          \    model: Output[Model],\n    metrics: Output[Metrics],\n    report: Output[HTML],\n\
          \    classification: Output[ClassificationMetrics],\n) -> None:\n    from\
          \ rollwatch.steps.operations.pod import run_in_pod\n\n    run_in_pod(step,\
          \ source, model, metrics, report, classification=classification)\n\n"
        env:
        - name: ROLLWATCH_IMAGE
          value: rollwatch:cpu
        image: rollwatch:cpu
        resources:
          cpuRequest: 2.0
          memoryRequest: 4.294967296
          resourceCpuRequest: '2'
          resourceMemoryRequest: 4Gi
    exec-evaluate-detector:
      container:
        args:
        - --executor_input
        - '{{$}}'
        - --function_to_execute
        - evaluate_model
        command:
        - sh
        - -ec
        - 'program_path=$(mktemp -d)


          printf "%s" "$0" > "$program_path/ephemeral_component.py"

          _KFP_RUNTIME=true python3 -m kfp.dsl.executor_main                         --component_module_path                         "$program_path/ephemeral_component.py"                         "$@"

          '
        - "\nimport kfp\nfrom kfp import dsl\nfrom kfp.dsl import *\nfrom typing import\
          \ *\n\ndef evaluate_model(\n    step: str,\n    source: Input[Model],\n\
          \    model: Output[Model],\n    metrics: Output[Metrics],\n    report: Output[HTML],\n\
          \    classification: Output[ClassificationMetrics],\n) -> None:\n    from\
          \ rollwatch.steps.operations.pod import run_in_pod\n\n    run_in_pod(step,\
          \ source, model, metrics, report, classification=classification)\n\n"
        env:
        - name: ROLLWATCH_IMAGE
          value: rollwatch:cpu
        image: rollwatch:cpu
        resources:
          cpuRequest: 1.0
          memoryRequest: 4.294967296
          resourceCpuRequest: '1'
          resourceMemoryRequest: 4Gi
    exec-featurize:
      container:
        args:
        - --executor_input
        - '{{$}}'
        - --function_to_execute
        - dataset_to_dataset
        command:
        - sh
        - -ec
        - 'program_path=$(mktemp -d)


          printf "%s" "$0" > "$program_path/ephemeral_component.py"

          _KFP_RUNTIME=true python3 -m kfp.dsl.executor_main                         --component_module_path                         "$program_path/ephemeral_component.py"                         "$@"

          '
        - "\nimport kfp\nfrom kfp import dsl\nfrom kfp.dsl import *\nfrom typing import\
          \ *\n\ndef dataset_to_dataset(\n    step: str, source: Input[Dataset], dataset:\
          \ Output[Dataset], metrics: Output[Metrics]\n) -> None:\n    from rollwatch.steps.operations.pod\
          \ import run_in_pod\n\n    run_in_pod(step, source, dataset, metrics)\n\n"
        env:
        - name: ROLLWATCH_IMAGE
          value: rollwatch:cpu
        image: rollwatch:cpu
        resources:
          cpuRequest: 2.0
          memoryRequest: 4.294967296
          resourceCpuRequest: '2'
          resourceMemoryRequest: 4Gi
    exec-gate:
      container:
        args:
        - --executor_input
        - '{{$}}'
        - --function_to_execute
        - gate_model
        command:
        - sh
        - -ec
        - 'program_path=$(mktemp -d)


          printf "%s" "$0" > "$program_path/ephemeral_component.py"

          _KFP_RUNTIME=true python3 -m kfp.dsl.executor_main                         --component_module_path                         "$program_path/ephemeral_component.py"                         "$@"

          '
        - "\nimport kfp\nfrom kfp import dsl\nfrom kfp.dsl import *\nfrom typing import\
          \ *\n\ndef gate_model(\n    step: str,\n    source: Input[Model],\n    model:\
          \ Output[Model],\n    metrics: Output[Metrics],\n    review: Output[HTML],\n\
          ) -> NamedTuple(\"Outputs\", decision=str, status=str, version=int, data_version=str):\n\
          \    from rollwatch.steps.operations.pod import run_in_pod\n\n    return\
          \ (*run_in_pod(step, source, model, metrics, review), model.metadata[\"\
          data_version\"])\n\n"
        env:
        - name: ROLLWATCH_IMAGE
          value: rollwatch:cpu
        image: rollwatch:cpu
        resources:
          cpuRequest: 1.0
          memoryRequest: 4.294967296
          resourceCpuRequest: '1'
          resourceMemoryRequest: 4Gi
    exec-gate-detector:
      container:
        args:
        - --executor_input
        - '{{$}}'
        - --function_to_execute
        - gate_model
        command:
        - sh
        - -ec
        - 'program_path=$(mktemp -d)


          printf "%s" "$0" > "$program_path/ephemeral_component.py"

          _KFP_RUNTIME=true python3 -m kfp.dsl.executor_main                         --component_module_path                         "$program_path/ephemeral_component.py"                         "$@"

          '
        - "\nimport kfp\nfrom kfp import dsl\nfrom kfp.dsl import *\nfrom typing import\
          \ *\n\ndef gate_model(\n    step: str,\n    source: Input[Model],\n    model:\
          \ Output[Model],\n    metrics: Output[Metrics],\n    review: Output[HTML],\n\
          ) -> NamedTuple(\"Outputs\", decision=str, status=str, version=int, data_version=str):\n\
          \    from rollwatch.steps.operations.pod import run_in_pod\n\n    return\
          \ (*run_in_pod(step, source, model, metrics, review), model.metadata[\"\
          data_version\"])\n\n"
        env:
        - name: ROLLWATCH_IMAGE
          value: rollwatch:cpu
        image: rollwatch:cpu
        resources:
          cpuRequest: 1.0
          memoryRequest: 4.294967296
          resourceCpuRequest: '1'
          resourceMemoryRequest: 4Gi
    exec-ingest:
      container:
        args:
        - --executor_input
        - '{{$}}'
        - --function_to_execute
        - from_sources
        command:
        - sh
        - -ec
        - 'program_path=$(mktemp -d)


          printf "%s" "$0" > "$program_path/ephemeral_component.py"

          _KFP_RUNTIME=true python3 -m kfp.dsl.executor_main                         --component_module_path                         "$program_path/ephemeral_component.py"                         "$@"

          '
        - "\nimport kfp\nfrom kfp import dsl\nfrom kfp.dsl import *\nfrom typing import\
          \ *\n\ndef from_sources(\n    step: str,\n    dataset: Output[Dataset],\n\
          \    metrics: Output[Metrics],\n    run_id: str = \"\",\n    data: str =\
          \ \"\",\n    until: str = \"\",\n    data_version: str = \"\",\n    label_set:\
          \ str = \"\",\n    model: str = \"\",\n    device: str = \"\",\n    leave_to_review:\
          \ bool = False,\n    detector: str = \"\",\n    budget: float = 0.0,\n \
          \   seed: int = -1,\n    with_model: bool = True,\n    with_detector: bool\
          \ = True,\n) -> None:\n    from rollwatch.steps.operations.pod import request_of,\
          \ run_in_pod\n\n    request = request_of(\n        run_id=run_id,\n    \
          \    data=data,\n        until=until,\n        data_version=data_version,\n\
          \        label_set=label_set,\n        model=model,\n        device=device,\n\
          \        leave_to_review=leave_to_review,\n        detector=detector,\n\
          \        budget=budget,\n        seed=seed,\n    )\n    wanted = {\"model\"\
          : with_model, \"detector\": with_detector}\n    dataset.metadata[\"left_out\"\
          ] = \" \".join(kind for kind in wanted if not wanted[kind])\n    run_in_pod(step,\
          \ request, dataset, metrics)\n\n"
        env:
        - name: ROLLWATCH_IMAGE
          value: rollwatch:cpu
        image: rollwatch:cpu
        resources:
          cpuRequest: 1.0
          memoryRequest: 4.294967296
          resourceCpuRequest: '1'
          resourceMemoryRequest: 4Gi
    exec-label:
      container:
        args:
        - --executor_input
        - '{{$}}'
        - --function_to_execute
        - dataset_to_dataset
        command:
        - sh
        - -ec
        - 'program_path=$(mktemp -d)


          printf "%s" "$0" > "$program_path/ephemeral_component.py"

          _KFP_RUNTIME=true python3 -m kfp.dsl.executor_main                         --component_module_path                         "$program_path/ephemeral_component.py"                         "$@"

          '
        - "\nimport kfp\nfrom kfp import dsl\nfrom kfp.dsl import *\nfrom typing import\
          \ *\n\ndef dataset_to_dataset(\n    step: str, source: Input[Dataset], dataset:\
          \ Output[Dataset], metrics: Output[Metrics]\n) -> None:\n    from rollwatch.steps.operations.pod\
          \ import run_in_pod\n\n    run_in_pod(step, source, dataset, metrics)\n\n"
        env:
        - name: ROLLWATCH_IMAGE
          value: rollwatch:cpu
        image: rollwatch:cpu
        resources:
          cpuRequest: 1.0
          memoryRequest: 2.147483648
          resourceCpuRequest: '1'
          resourceMemoryRequest: 2Gi
    exec-register:
      container:
        args:
        - --executor_input
        - '{{$}}'
        - --function_to_execute
        - model_to_model
        command:
        - sh
        - -ec
        - 'program_path=$(mktemp -d)


          printf "%s" "$0" > "$program_path/ephemeral_component.py"

          _KFP_RUNTIME=true python3 -m kfp.dsl.executor_main                         --component_module_path                         "$program_path/ephemeral_component.py"                         "$@"

          '
        - "\nimport kfp\nfrom kfp import dsl\nfrom kfp.dsl import *\nfrom typing import\
          \ *\n\ndef model_to_model(\n    step: str, source: Input[Model], model:\
          \ Output[Model], metrics: Output[Metrics]\n) -> None:\n    from rollwatch.steps.operations.pod\
          \ import run_in_pod\n\n    run_in_pod(step, source, model, metrics)\n\n"
        env:
        - name: ROLLWATCH_IMAGE
          value: rollwatch:cpu
        image: rollwatch:cpu
        resources:
          cpuRequest: 0.25
          memoryRequest: 1.073741824
          resourceCpuRequest: 250m
          resourceMemoryRequest: 1Gi
    exec-register-detector:
      container:
        args:
        - --executor_input
        - '{{$}}'
        - --function_to_execute
        - model_to_model
        command:
        - sh
        - -ec
        - 'program_path=$(mktemp -d)


          printf "%s" "$0" > "$program_path/ephemeral_component.py"

          _KFP_RUNTIME=true python3 -m kfp.dsl.executor_main                         --component_module_path                         "$program_path/ephemeral_component.py"                         "$@"

          '
        - "\nimport kfp\nfrom kfp import dsl\nfrom kfp.dsl import *\nfrom typing import\
          \ *\n\ndef model_to_model(\n    step: str, source: Input[Model], model:\
          \ Output[Model], metrics: Output[Metrics]\n) -> None:\n    from rollwatch.steps.operations.pod\
          \ import run_in_pod\n\n    run_in_pod(step, source, model, metrics)\n\n"
        env:
        - name: ROLLWATCH_IMAGE
          value: rollwatch:cpu
        image: rollwatch:cpu
        resources:
          cpuRequest: 0.25
          memoryRequest: 1.073741824
          resourceCpuRequest: 250m
          resourceMemoryRequest: 1Gi
    exec-snapshot:
      container:
        args:
        - --executor_input
        - '{{$}}'
        - --function_to_execute
        - dataset_to_dataset
        command:
        - sh
        - -ec
        - 'program_path=$(mktemp -d)


          printf "%s" "$0" > "$program_path/ephemeral_component.py"

          _KFP_RUNTIME=true python3 -m kfp.dsl.executor_main                         --component_module_path                         "$program_path/ephemeral_component.py"                         "$@"

          '
        - "\nimport kfp\nfrom kfp import dsl\nfrom kfp.dsl import *\nfrom typing import\
          \ *\n\ndef dataset_to_dataset(\n    step: str, source: Input[Dataset], dataset:\
          \ Output[Dataset], metrics: Output[Metrics]\n) -> None:\n    from rollwatch.steps.operations.pod\
          \ import run_in_pod\n\n    run_in_pod(step, source, dataset, metrics)\n\n"
        env:
        - name: ROLLWATCH_IMAGE
          value: rollwatch:cpu
        image: rollwatch:cpu
        resources:
          cpuRequest: 1.0
          memoryRequest: 2.147483648
          resourceCpuRequest: '1'
          resourceMemoryRequest: 2Gi
    exec-train:
      container:
        args:
        - --executor_input
        - '{{$}}'
        - --function_to_execute
        - dataset_to_model
        command:
        - sh
        - -ec
        - 'program_path=$(mktemp -d)


          printf "%s" "$0" > "$program_path/ephemeral_component.py"

          _KFP_RUNTIME=true python3 -m kfp.dsl.executor_main                         --component_module_path                         "$program_path/ephemeral_component.py"                         "$@"

          '
        - "\nimport kfp\nfrom kfp import dsl\nfrom kfp.dsl import *\nfrom typing import\
          \ *\n\ndef dataset_to_model(\n    step: str, source: Input[Dataset], model:\
          \ Output[Model], metrics: Output[Metrics]\n) -> None:\n    from rollwatch.steps.operations.pod\
          \ import run_in_pod\n\n    run_in_pod(step, source, model, metrics, candidates_apart=True)\n\
          \n"
        env:
        - name: ROLLWATCH_IMAGE
          value: rollwatch:cpu
        image: rollwatch:cpu
        resources:
          cpuRequest: 1.0
          memoryRequest: 4.294967296
          resourceCpuRequest: '1'
          resourceMemoryRequest: 4Gi
    exec-train-cpu-candidate:
      container:
        args:
        - --executor_input
        - '{{$}}'
        - --function_to_execute
        - train_candidate
        command:
        - sh
        - -ec
        - 'program_path=$(mktemp -d)


          printf "%s" "$0" > "$program_path/ephemeral_component.py"

          _KFP_RUNTIME=true python3 -m kfp.dsl.executor_main                         --component_module_path                         "$program_path/ephemeral_component.py"                         "$@"

          '
        - "\nimport kfp\nfrom kfp import dsl\nfrom kfp.dsl import *\nfrom typing import\
          \ *\n\ndef train_candidate(\n    step: str,\n    candidate: str,\n    source:\
          \ Input[Dataset],\n    model: Output[Model],\n    metrics: Output[Metrics],\n\
          ) -> None:\n    from rollwatch.steps.operations.pod import train_in_pod\n\
          \n    train_in_pod(step, candidate, source, model, metrics)\n\n"
        env:
        - name: ROLLWATCH_IMAGE
          value: rollwatch:cpu
        image: rollwatch:cpu
        resources:
          cpuRequest: 2.0
          memoryRequest: 4.294967296
          resourceCpuRequest: '2'
          resourceMemoryRequest: 4Gi
    exec-train-cpu-slate:
      container:
        args:
        - --executor_input
        - '{{$}}'
        - --function_to_execute
        - list_candidates
        command:
        - sh
        - -ec
        - 'program_path=$(mktemp -d)


          printf "%s" "$0" > "$program_path/ephemeral_component.py"

          _KFP_RUNTIME=true python3 -m kfp.dsl.executor_main                         --component_module_path                         "$program_path/ephemeral_component.py"                         "$@"

          '
        - "\nimport kfp\nfrom kfp import dsl\nfrom kfp.dsl import *\nfrom typing import\
          \ *\n\ndef list_candidates(step: str, place: str, source: Input[Dataset])\
          \ -> list[str]:\n    from rollwatch.steps.operations.pod import candidates_in_pod\n\
          \n    return candidates_in_pod(step, place, source)\n\n"
        env:
        - name: ROLLWATCH_IMAGE
          value: rollwatch:cpu
        image: rollwatch:cpu
        resources:
          cpuRequest: 0.25
          memoryRequest: 1.073741824
          resourceCpuRequest: 250m
          resourceMemoryRequest: 1Gi
    exec-train-detector:
      container:
        args:
        - --executor_input
        - '{{$}}'
        - --function_to_execute
        - dataset_to_model
        command:
        - sh
        - -ec
        - 'program_path=$(mktemp -d)


          printf "%s" "$0" > "$program_path/ephemeral_component.py"

          _KFP_RUNTIME=true python3 -m kfp.dsl.executor_main                         --component_module_path                         "$program_path/ephemeral_component.py"                         "$@"

          '
        - "\nimport kfp\nfrom kfp import dsl\nfrom kfp.dsl import *\nfrom typing import\
          \ *\n\ndef dataset_to_model(\n    step: str, source: Input[Dataset], model:\
          \ Output[Model], metrics: Output[Metrics]\n) -> None:\n    from rollwatch.steps.operations.pod\
          \ import run_in_pod\n\n    run_in_pod(step, source, model, metrics, candidates_apart=True)\n\
          \n"
        env:
        - name: ROLLWATCH_IMAGE
          value: rollwatch:cpu
        image: rollwatch:cpu
        resources:
          cpuRequest: 1.0
          memoryRequest: 4.294967296
          resourceCpuRequest: '1'
          resourceMemoryRequest: 4Gi
    exec-train-detector-cpu-candidate:
      container:
        args:
        - --executor_input
        - '{{$}}'
        - --function_to_execute
        - train_candidate
        command:
        - sh
        - -ec
        - 'program_path=$(mktemp -d)


          printf "%s" "$0" > "$program_path/ephemeral_component.py"

          _KFP_RUNTIME=true python3 -m kfp.dsl.executor_main                         --component_module_path                         "$program_path/ephemeral_component.py"                         "$@"

          '
        - "\nimport kfp\nfrom kfp import dsl\nfrom kfp.dsl import *\nfrom typing import\
          \ *\n\ndef train_candidate(\n    step: str,\n    candidate: str,\n    source:\
          \ Input[Dataset],\n    model: Output[Model],\n    metrics: Output[Metrics],\n\
          ) -> None:\n    from rollwatch.steps.operations.pod import train_in_pod\n\
          \n    train_in_pod(step, candidate, source, model, metrics)\n\n"
        env:
        - name: ROLLWATCH_IMAGE
          value: rollwatch:cpu
        image: rollwatch:cpu
        resources:
          cpuRequest: 2.0
          memoryRequest: 4.294967296
          resourceCpuRequest: '2'
          resourceMemoryRequest: 4Gi
    exec-train-detector-cpu-slate:
      container:
        args:
        - --executor_input
        - '{{$}}'
        - --function_to_execute
        - list_candidates
        command:
        - sh
        - -ec
        - 'program_path=$(mktemp -d)


          printf "%s" "$0" > "$program_path/ephemeral_component.py"

          _KFP_RUNTIME=true python3 -m kfp.dsl.executor_main                         --component_module_path                         "$program_path/ephemeral_component.py"                         "$@"

          '
        - "\nimport kfp\nfrom kfp import dsl\nfrom kfp.dsl import *\nfrom typing import\
          \ *\n\ndef list_candidates(step: str, place: str, source: Input[Dataset])\
          \ -> list[str]:\n    from rollwatch.steps.operations.pod import candidates_in_pod\n\
          \n    return candidates_in_pod(step, place, source)\n\n"
        env:
        - name: ROLLWATCH_IMAGE
          value: rollwatch:cpu
        image: rollwatch:cpu
        resources:
          cpuRequest: 0.25
          memoryRequest: 1.073741824
          resourceCpuRequest: 250m
          resourceMemoryRequest: 1Gi
    exec-train-detector-gpu-candidate:
      container:
        args:
        - --executor_input
        - '{{$}}'
        - --function_to_execute
        - train_candidate
        command:
        - sh
        - -ec
        - 'program_path=$(mktemp -d)


          printf "%s" "$0" > "$program_path/ephemeral_component.py"

          _KFP_RUNTIME=true python3 -m kfp.dsl.executor_main                         --component_module_path                         "$program_path/ephemeral_component.py"                         "$@"

          '
        - "\nimport kfp\nfrom kfp import dsl\nfrom kfp.dsl import *\nfrom typing import\
          \ *\n\ndef train_candidate(\n    step: str,\n    candidate: str,\n    source:\
          \ Input[Dataset],\n    model: Output[Model],\n    metrics: Output[Metrics],\n\
          ) -> None:\n    from rollwatch.steps.operations.pod import train_in_pod\n\
          \n    train_in_pod(step, candidate, source, model, metrics)\n\n"
        env:
        - name: ROLLWATCH_IMAGE
          value: rollwatch:cuda
        image: rollwatch:cuda
        resources:
          accelerator:
            count: '1'
            resourceCount: '1'
            resourceType: nvidia.com/gpu
            type: nvidia.com/gpu
          cpuRequest: 2.0
          memoryRequest: 4.294967296
          resourceCpuRequest: '2'
          resourceMemoryRequest: 4Gi
    exec-train-detector-gpu-slate:
      container:
        args:
        - --executor_input
        - '{{$}}'
        - --function_to_execute
        - list_candidates
        command:
        - sh
        - -ec
        - 'program_path=$(mktemp -d)


          printf "%s" "$0" > "$program_path/ephemeral_component.py"

          _KFP_RUNTIME=true python3 -m kfp.dsl.executor_main                         --component_module_path                         "$program_path/ephemeral_component.py"                         "$@"

          '
        - "\nimport kfp\nfrom kfp import dsl\nfrom kfp.dsl import *\nfrom typing import\
          \ *\n\ndef list_candidates(step: str, place: str, source: Input[Dataset])\
          \ -> list[str]:\n    from rollwatch.steps.operations.pod import candidates_in_pod\n\
          \n    return candidates_in_pod(step, place, source)\n\n"
        env:
        - name: ROLLWATCH_IMAGE
          value: rollwatch:cpu
        image: rollwatch:cpu
        resources:
          cpuRequest: 0.25
          memoryRequest: 1.073741824
          resourceCpuRequest: 250m
          resourceMemoryRequest: 1Gi
    exec-train-gpu-candidate:
      container:
        args:
        - --executor_input
        - '{{$}}'
        - --function_to_execute
        - train_candidate
        command:
        - sh
        - -ec
        - 'program_path=$(mktemp -d)


          printf "%s" "$0" > "$program_path/ephemeral_component.py"

          _KFP_RUNTIME=true python3 -m kfp.dsl.executor_main                         --component_module_path                         "$program_path/ephemeral_component.py"                         "$@"

          '
        - "\nimport kfp\nfrom kfp import dsl\nfrom kfp.dsl import *\nfrom typing import\
          \ *\n\ndef train_candidate(\n    step: str,\n    candidate: str,\n    source:\
          \ Input[Dataset],\n    model: Output[Model],\n    metrics: Output[Metrics],\n\
          ) -> None:\n    from rollwatch.steps.operations.pod import train_in_pod\n\
          \n    train_in_pod(step, candidate, source, model, metrics)\n\n"
        env:
        - name: ROLLWATCH_IMAGE
          value: rollwatch:cuda
        image: rollwatch:cuda
        resources:
          accelerator:
            count: '1'
            resourceCount: '1'
            resourceType: nvidia.com/gpu
            type: nvidia.com/gpu
          cpuRequest: 2.0
          memoryRequest: 4.294967296
          resourceCpuRequest: '2'
          resourceMemoryRequest: 4Gi
    exec-train-gpu-slate:
      container:
        args:
        - --executor_input
        - '{{$}}'
        - --function_to_execute
        - list_candidates
        command:
        - sh
        - -ec
        - 'program_path=$(mktemp -d)


          printf "%s" "$0" > "$program_path/ephemeral_component.py"

          _KFP_RUNTIME=true python3 -m kfp.dsl.executor_main                         --component_module_path                         "$program_path/ephemeral_component.py"                         "$@"

          '
        - "\nimport kfp\nfrom kfp import dsl\nfrom kfp.dsl import *\nfrom typing import\
          \ *\n\ndef list_candidates(step: str, place: str, source: Input[Dataset])\
          \ -> list[str]:\n    from rollwatch.steps.operations.pod import candidates_in_pod\n\
          \n    return candidates_in_pod(step, place, source)\n\n"
        env:
        - name: ROLLWATCH_IMAGE
          value: rollwatch:cpu
        image: rollwatch:cpu
        resources:
          cpuRequest: 0.25
          memoryRequest: 1.073741824
          resourceCpuRequest: 250m
          resourceMemoryRequest: 1Gi
    exec-validate:
      container:
        args:
        - --executor_input
        - '{{$}}'
        - --function_to_execute
        - dataset_to_dataset_and_report
        command:
        - sh
        - -ec
        - 'program_path=$(mktemp -d)


          printf "%s" "$0" > "$program_path/ephemeral_component.py"

          _KFP_RUNTIME=true python3 -m kfp.dsl.executor_main                         --component_module_path                         "$program_path/ephemeral_component.py"                         "$@"

          '
        - "\nimport kfp\nfrom kfp import dsl\nfrom kfp.dsl import *\nfrom typing import\
          \ *\n\ndef dataset_to_dataset_and_report(\n    step: str,\n    source: Input[Dataset],\n\
          \    dataset: Output[Dataset],\n    metrics: Output[Metrics],\n    report:\
          \ Output[HTML],\n) -> None:\n    from rollwatch.steps.operations.pod import\
          \ run_in_pod\n\n    run_in_pod(step, source, dataset, metrics, report)\n\
          \n"
        env:
        - name: ROLLWATCH_IMAGE
          value: rollwatch:cpu
        image: rollwatch:cpu
        resources:
          cpuRequest: 1.0
          memoryRequest: 2.147483648
          resourceCpuRequest: '1'
          resourceMemoryRequest: 2Gi
pipelineInfo:
  description: Ingests and validates data, then trains, evaluates and gates a model
    and a detector.
  name: rollwatch
root:
  dag:
    outputs:
      parameters:
        data_version:
          valueFromParameter:
            outputParameterKey: data_version
            producerSubtask: gate
        detector_decision:
          valueFromParameter:
            outputParameterKey: decision
            producerSubtask: gate-detector
        detector_status:
          valueFromParameter:
            outputParameterKey: status
            producerSubtask: gate-detector
        detector_version:
          valueFromParameter:
            outputParameterKey: version
            producerSubtask: gate-detector
        model_decision:
          valueFromParameter:
            outputParameterKey: decision
            producerSubtask: gate
        model_status:
          valueFromParameter:
            outputParameterKey: status
            producerSubtask: gate
        model_version:
          valueFromParameter:
            outputParameterKey: version
            producerSubtask: gate
    tasks:
      evaluate:
        cachingOptions: {}
        componentRef:
          name: comp-evaluate
        dependentTasks:
        - train
        inputs:
          artifacts:
            source:
              taskOutputArtifact:
                outputArtifactKey: model
                producerTask: train
          parameters:
            step:
              runtimeValue:
                constant: evaluate
        retryPolicy:
          backoffDuration: 60s
          backoffFactor: 2.0
          backoffMaxDuration: 11520s
          maxRetryCount: 2
        taskInfo:
          name: evaluate
      evaluate-detector:
        cachingOptions: {}
        componentRef:
          name: comp-evaluate-detector
        dependentTasks:
        - train-detector
        inputs:
          artifacts:
            source:
              taskOutputArtifact:
                outputArtifactKey: model
                producerTask: train-detector
          parameters:
            step:
              runtimeValue:
                constant: evaluate_detector
        retryPolicy:
          backoffDuration: 60s
          backoffFactor: 2.0
          backoffMaxDuration: 11520s
          maxRetryCount: 2
        taskInfo:
          name: evaluate-detector
      featurize:
        cachingOptions: {}
        componentRef:
          name: comp-featurize
        dependentTasks:
        - snapshot
        inputs:
          artifacts:
            source:
              taskOutputArtifact:
                outputArtifactKey: dataset
                producerTask: snapshot
          parameters:
            step:
              runtimeValue:
                constant: featurize
        retryPolicy:
          backoffDuration: 60s
          backoffFactor: 2.0
          backoffMaxDuration: 11520s
          maxRetryCount: 2
        taskInfo:
          name: featurize
      for-loop-1:
        componentRef:
          name: comp-for-loop-1
        dependentTasks:
        - featurize
        - train-cpu-slate
        inputs:
          artifacts:
            pipelinechannel--featurize-dataset:
              taskOutputArtifact:
                outputArtifactKey: dataset
                producerTask: featurize
          parameters:
            pipelinechannel--train-cpu-slate-Output:
              taskOutputParameter:
                outputParameterKey: Output
                producerTask: train-cpu-slate
        parameterIterator:
          itemInput: pipelinechannel--train-cpu-slate-Output-loop-item
          items:
            inputParameter: pipelinechannel--train-cpu-slate-Output
        taskInfo:
          name: train_cpu_candidates
      for-loop-2:
        componentRef:
          name: comp-for-loop-2
        dependentTasks:
        - featurize
        - train-gpu-slate
        inputs:
          artifacts:
            pipelinechannel--featurize-dataset:
              taskOutputArtifact:
                outputArtifactKey: dataset
                producerTask: featurize
          parameters:
            pipelinechannel--train-gpu-slate-Output:
              taskOutputParameter:
                outputParameterKey: Output
                producerTask: train-gpu-slate
        parameterIterator:
          itemInput: pipelinechannel--train-gpu-slate-Output-loop-item
          items:
            inputParameter: pipelinechannel--train-gpu-slate-Output
        taskInfo:
          name: train_gpu_candidates
      for-loop-3:
        componentRef:
          name: comp-for-loop-3
        dependentTasks:
        - snapshot
        - train-detector-cpu-slate
        inputs:
          artifacts:
            pipelinechannel--snapshot-dataset:
              taskOutputArtifact:
                outputArtifactKey: dataset
                producerTask: snapshot
          parameters:
            pipelinechannel--train-detector-cpu-slate-Output:
              taskOutputParameter:
                outputParameterKey: Output
                producerTask: train-detector-cpu-slate
        parameterIterator:
          itemInput: pipelinechannel--train-detector-cpu-slate-Output-loop-item
          items:
            inputParameter: pipelinechannel--train-detector-cpu-slate-Output
        taskInfo:
          name: train_detector_cpu_candidates
      for-loop-4:
        componentRef:
          name: comp-for-loop-4
        dependentTasks:
        - snapshot
        - train-detector-gpu-slate
        inputs:
          artifacts:
            pipelinechannel--snapshot-dataset:
              taskOutputArtifact:
                outputArtifactKey: dataset
                producerTask: snapshot
          parameters:
            pipelinechannel--train-detector-gpu-slate-Output:
              taskOutputParameter:
                outputParameterKey: Output
                producerTask: train-detector-gpu-slate
        parameterIterator:
          itemInput: pipelinechannel--train-detector-gpu-slate-Output-loop-item
          items:
            inputParameter: pipelinechannel--train-detector-gpu-slate-Output
        taskInfo:
          name: train_detector_gpu_candidates
      gate:
        cachingOptions: {}
        componentRef:
          name: comp-gate
        dependentTasks:
        - register
        inputs:
          artifacts:
            source:
              taskOutputArtifact:
                outputArtifactKey: model
                producerTask: register
          parameters:
            step:
              runtimeValue:
                constant: gate
        retryPolicy:
          backoffDuration: 60s
          backoffFactor: 2.0
          backoffMaxDuration: 11520s
          maxRetryCount: 2
        taskInfo:
          name: gate
      gate-detector:
        cachingOptions: {}
        componentRef:
          name: comp-gate-detector
        dependentTasks:
        - register-detector
        inputs:
          artifacts:
            source:
              taskOutputArtifact:
                outputArtifactKey: model
                producerTask: register-detector
          parameters:
            step:
              runtimeValue:
                constant: gate_detector
        retryPolicy:
          backoffDuration: 60s
          backoffFactor: 2.0
          backoffMaxDuration: 11520s
          maxRetryCount: 2
        taskInfo:
          name: gate-detector
      ingest:
        cachingOptions: {}
        componentRef:
          name: comp-ingest
        inputs:
          parameters:
            budget:
              componentInputParameter: budget
            data:
              componentInputParameter: data
            data_version:
              componentInputParameter: data_version
            detector:
              componentInputParameter: detector
            device:
              componentInputParameter: device
            label_set:
              componentInputParameter: label_set
            leave_to_review:
              componentInputParameter: leave_to_review
            model:
              componentInputParameter: model
            run_id:
              componentInputParameter: run_id
            seed:
              componentInputParameter: seed
            step:
              runtimeValue:
                constant: ingest
            until:
              componentInputParameter: until
            with_detector:
              componentInputParameter: with_detector
            with_model:
              componentInputParameter: with_model
        retryPolicy:
          backoffDuration: 60s
          backoffFactor: 2.0
          backoffMaxDuration: 11520s
          maxRetryCount: 2
        taskInfo:
          name: ingest
      label:
        cachingOptions: {}
        componentRef:
          name: comp-label
        dependentTasks:
        - validate
        inputs:
          artifacts:
            source:
              taskOutputArtifact:
                outputArtifactKey: dataset
                producerTask: validate
          parameters:
            step:
              runtimeValue:
                constant: label
        retryPolicy:
          backoffDuration: 60s
          backoffFactor: 2.0
          backoffMaxDuration: 11520s
          maxRetryCount: 2
        taskInfo:
          name: label
      register:
        cachingOptions: {}
        componentRef:
          name: comp-register
        dependentTasks:
        - evaluate
        inputs:
          artifacts:
            source:
              taskOutputArtifact:
                outputArtifactKey: model
                producerTask: evaluate
          parameters:
            step:
              runtimeValue:
                constant: register
        retryPolicy:
          backoffDuration: 60s
          backoffFactor: 2.0
          backoffMaxDuration: 11520s
          maxRetryCount: 2
        taskInfo:
          name: register
      register-detector:
        cachingOptions: {}
        componentRef:
          name: comp-register-detector
        dependentTasks:
        - evaluate-detector
        inputs:
          artifacts:
            source:
              taskOutputArtifact:
                outputArtifactKey: model
                producerTask: evaluate-detector
          parameters:
            step:
              runtimeValue:
                constant: register_detector
        retryPolicy:
          backoffDuration: 60s
          backoffFactor: 2.0
          backoffMaxDuration: 11520s
          maxRetryCount: 2
        taskInfo:
          name: register-detector
      snapshot:
        cachingOptions: {}
        componentRef:
          name: comp-snapshot
        dependentTasks:
        - label
        inputs:
          artifacts:
            source:
              taskOutputArtifact:
                outputArtifactKey: dataset
                producerTask: label
          parameters:
            step:
              runtimeValue:
                constant: snapshot
        retryPolicy:
          backoffDuration: 60s
          backoffFactor: 2.0
          backoffMaxDuration: 11520s
          maxRetryCount: 2
        taskInfo:
          name: snapshot
      train:
        cachingOptions: {}
        componentRef:
          name: comp-train
        dependentTasks:
        - featurize
        - for-loop-1
        - for-loop-2
        inputs:
          artifacts:
            source:
              taskOutputArtifact:
                outputArtifactKey: dataset
                producerTask: featurize
          parameters:
            step:
              runtimeValue:
                constant: train
        retryPolicy:
          backoffDuration: 60s
          backoffFactor: 2.0
          backoffMaxDuration: 65520s
          maxRetryCount: 2
        taskInfo:
          name: train
      train-cpu-slate:
        cachingOptions: {}
        componentRef:
          name: comp-train-cpu-slate
        dependentTasks:
        - featurize
        inputs:
          artifacts:
            source:
              taskOutputArtifact:
                outputArtifactKey: dataset
                producerTask: featurize
          parameters:
            place:
              runtimeValue:
                constant: cpu
            step:
              runtimeValue:
                constant: train
        retryPolicy:
          backoffDuration: 60s
          backoffFactor: 2.0
          backoffMaxDuration: 65520s
          maxRetryCount: 2
        taskInfo:
          name: train-cpu-slate
      train-detector:
        cachingOptions: {}
        componentRef:
          name: comp-train-detector
        dependentTasks:
        - for-loop-3
        - for-loop-4
        - snapshot
        inputs:
          artifacts:
            source:
              taskOutputArtifact:
                outputArtifactKey: dataset
                producerTask: snapshot
          parameters:
            step:
              runtimeValue:
                constant: train_detector
        retryPolicy:
          backoffDuration: 60s
          backoffFactor: 2.0
          backoffMaxDuration: 65520s
          maxRetryCount: 2
        taskInfo:
          name: train-detector
      train-detector-cpu-slate:
        cachingOptions: {}
        componentRef:
          name: comp-train-detector-cpu-slate
        dependentTasks:
        - snapshot
        inputs:
          artifacts:
            source:
              taskOutputArtifact:
                outputArtifactKey: dataset
                producerTask: snapshot
          parameters:
            place:
              runtimeValue:
                constant: cpu
            step:
              runtimeValue:
                constant: train_detector
        retryPolicy:
          backoffDuration: 60s
          backoffFactor: 2.0
          backoffMaxDuration: 65520s
          maxRetryCount: 2
        taskInfo:
          name: train-detector-cpu-slate
      train-detector-gpu-slate:
        cachingOptions: {}
        componentRef:
          name: comp-train-detector-gpu-slate
        dependentTasks:
        - snapshot
        inputs:
          artifacts:
            source:
              taskOutputArtifact:
                outputArtifactKey: dataset
                producerTask: snapshot
          parameters:
            place:
              runtimeValue:
                constant: gpu
            step:
              runtimeValue:
                constant: train_detector
        retryPolicy:
          backoffDuration: 60s
          backoffFactor: 2.0
          backoffMaxDuration: 65520s
          maxRetryCount: 2
        taskInfo:
          name: train-detector-gpu-slate
      train-gpu-slate:
        cachingOptions: {}
        componentRef:
          name: comp-train-gpu-slate
        dependentTasks:
        - featurize
        inputs:
          artifacts:
            source:
              taskOutputArtifact:
                outputArtifactKey: dataset
                producerTask: featurize
          parameters:
            place:
              runtimeValue:
                constant: gpu
            step:
              runtimeValue:
                constant: train
        retryPolicy:
          backoffDuration: 60s
          backoffFactor: 2.0
          backoffMaxDuration: 65520s
          maxRetryCount: 2
        taskInfo:
          name: train-gpu-slate
      validate:
        cachingOptions: {}
        componentRef:
          name: comp-validate
        dependentTasks:
        - ingest
        inputs:
          artifacts:
            source:
              taskOutputArtifact:
                outputArtifactKey: dataset
                producerTask: ingest
          parameters:
            step:
              runtimeValue:
                constant: validate
        retryPolicy:
          backoffDuration: 60s
          backoffFactor: 2.0
          backoffMaxDuration: 11520s
          maxRetryCount: 2
        taskInfo:
          name: validate
  inputDefinitions:
    parameters:
      budget:
        defaultValue: 0.0
        description: The share of healthy releases that may be stopped. 0 means the
          setting.
        isOptional: true
        parameterType: NUMBER_DOUBLE
      data:
        defaultValue: ''
        description: A dataset folder that the pods can read. Empty means the configured
          sources.
        isOptional: true
        parameterType: STRING
      data_version:
        defaultValue: ''
        description: A snapshot to train on, or latest, in place of ingesting.
        isOptional: true
        parameterType: STRING
      detector:
        defaultValue: ''
        description: The one detector to train. Empty means the slate.
        isOptional: true
        parameterType: STRING
      device:
        defaultValue: ''
        description: auto, cpu or cuda. Empty means the setting.
        isOptional: true
        parameterType: STRING
      label_set:
        defaultValue: ''
        description: agreed, hard, soft or naive. Empty means the setting.
        isOptional: true
        parameterType: STRING
      leave_to_review:
        defaultValue: false
        description: Never replace a champion, whatever gates.auto_promote says.
        isOptional: true
        parameterType: BOOLEAN
      model:
        defaultValue: ''
        description: The one deployment model to train. Empty means the slate.
        isOptional: true
        parameterType: STRING
      run_id:
        defaultValue: ''
        description: The name under which versions are registered. Empty means a new
          one.
        isOptional: true
        parameterType: STRING
      seed:
        defaultValue: -1.0
        description: Seeds everything that is random. -1 means the setting.
        isOptional: true
        parameterType: NUMBER_INTEGER
      until:
        defaultValue: ''
        description: Use only the data before this time, as in 2024-03-01 or now-7d.
          Empty means all.
        isOptional: true
        parameterType: STRING
      with_detector:
        defaultValue: true
        description: Whether to train the detector.
        isOptional: true
        parameterType: BOOLEAN
      with_model:
        defaultValue: true
        description: Whether to train the deployment model.
        isOptional: true
        parameterType: BOOLEAN
  outputDefinitions:
    parameters:
      data_version:
        parameterType: STRING
      detector_decision:
        parameterType: STRING
      detector_status:
        parameterType: STRING
      detector_version:
        parameterType: NUMBER_INTEGER
      model_decision:
        parameterType: STRING
      model_status:
        parameterType: STRING
      model_version:
        parameterType: NUMBER_INTEGER
schemaVersion: 2.1.0
sdkVersion: kfp-2.18.2
---
platforms:
  kubernetes:
    deploymentSpec:
      executors:
        exec-evaluate:
          activeDeadlineSeconds: '3600'
          configMapAsVolume:
          - configMapName: rollwatch-settings
            configMapNameParameter:
              runtimeValue:
                constant: rollwatch-settings
            mountPath: /etc/rollwatch
            optional: false
          secretAsEnv:
          - keyToEnv:
            - envVar: ROLLWATCH_STORES__DATABASE
              secretKey: ROLLWATCH_STORES__DATABASE
            - envVar: ROLLWATCH_STORES__REGISTRY
              secretKey: ROLLWATCH_STORES__REGISTRY
            - envVar: AWS_ACCESS_KEY_ID
              secretKey: AWS_ACCESS_KEY_ID
            - envVar: AWS_SECRET_ACCESS_KEY
              secretKey: AWS_SECRET_ACCESS_KEY
            optional: true
            secretName: rollwatch-stores
            secretNameParameter:
              runtimeValue:
                constant: rollwatch-stores
        exec-evaluate-detector:
          activeDeadlineSeconds: '3600'
          configMapAsVolume:
          - configMapName: rollwatch-settings
            configMapNameParameter:
              runtimeValue:
                constant: rollwatch-settings
            mountPath: /etc/rollwatch
            optional: false
          secretAsEnv:
          - keyToEnv:
            - envVar: ROLLWATCH_STORES__DATABASE
              secretKey: ROLLWATCH_STORES__DATABASE
            - envVar: ROLLWATCH_STORES__REGISTRY
              secretKey: ROLLWATCH_STORES__REGISTRY
            - envVar: AWS_ACCESS_KEY_ID
              secretKey: AWS_ACCESS_KEY_ID
            - envVar: AWS_SECRET_ACCESS_KEY
              secretKey: AWS_SECRET_ACCESS_KEY
            optional: true
            secretName: rollwatch-stores
            secretNameParameter:
              runtimeValue:
                constant: rollwatch-stores
        exec-featurize:
          activeDeadlineSeconds: '3600'
          configMapAsVolume:
          - configMapName: rollwatch-settings
            configMapNameParameter:
              runtimeValue:
                constant: rollwatch-settings
            mountPath: /etc/rollwatch
            optional: false
          secretAsEnv:
          - keyToEnv:
            - envVar: ROLLWATCH_STORES__DATABASE
              secretKey: ROLLWATCH_STORES__DATABASE
            - envVar: ROLLWATCH_STORES__REGISTRY
              secretKey: ROLLWATCH_STORES__REGISTRY
            - envVar: AWS_ACCESS_KEY_ID
              secretKey: AWS_ACCESS_KEY_ID
            - envVar: AWS_SECRET_ACCESS_KEY
              secretKey: AWS_SECRET_ACCESS_KEY
            optional: true
            secretName: rollwatch-stores
            secretNameParameter:
              runtimeValue:
                constant: rollwatch-stores
        exec-gate:
          activeDeadlineSeconds: '3600'
          configMapAsVolume:
          - configMapName: rollwatch-settings
            configMapNameParameter:
              runtimeValue:
                constant: rollwatch-settings
            mountPath: /etc/rollwatch
            optional: false
          secretAsEnv:
          - keyToEnv:
            - envVar: ROLLWATCH_STORES__DATABASE
              secretKey: ROLLWATCH_STORES__DATABASE
            - envVar: ROLLWATCH_STORES__REGISTRY
              secretKey: ROLLWATCH_STORES__REGISTRY
            - envVar: AWS_ACCESS_KEY_ID
              secretKey: AWS_ACCESS_KEY_ID
            - envVar: AWS_SECRET_ACCESS_KEY
              secretKey: AWS_SECRET_ACCESS_KEY
            optional: true
            secretName: rollwatch-stores
            secretNameParameter:
              runtimeValue:
                constant: rollwatch-stores
        exec-gate-detector:
          activeDeadlineSeconds: '3600'
          configMapAsVolume:
          - configMapName: rollwatch-settings
            configMapNameParameter:
              runtimeValue:
                constant: rollwatch-settings
            mountPath: /etc/rollwatch
            optional: false
          secretAsEnv:
          - keyToEnv:
            - envVar: ROLLWATCH_STORES__DATABASE
              secretKey: ROLLWATCH_STORES__DATABASE
            - envVar: ROLLWATCH_STORES__REGISTRY
              secretKey: ROLLWATCH_STORES__REGISTRY
            - envVar: AWS_ACCESS_KEY_ID
              secretKey: AWS_ACCESS_KEY_ID
            - envVar: AWS_SECRET_ACCESS_KEY
              secretKey: AWS_SECRET_ACCESS_KEY
            optional: true
            secretName: rollwatch-stores
            secretNameParameter:
              runtimeValue:
                constant: rollwatch-stores
        exec-ingest:
          activeDeadlineSeconds: '3600'
          configMapAsVolume:
          - configMapName: rollwatch-settings
            configMapNameParameter:
              runtimeValue:
                constant: rollwatch-settings
            mountPath: /etc/rollwatch
            optional: false
          secretAsEnv:
          - keyToEnv:
            - envVar: ROLLWATCH_STORES__DATABASE
              secretKey: ROLLWATCH_STORES__DATABASE
            - envVar: ROLLWATCH_STORES__REGISTRY
              secretKey: ROLLWATCH_STORES__REGISTRY
            - envVar: AWS_ACCESS_KEY_ID
              secretKey: AWS_ACCESS_KEY_ID
            - envVar: AWS_SECRET_ACCESS_KEY
              secretKey: AWS_SECRET_ACCESS_KEY
            optional: true
            secretName: rollwatch-stores
            secretNameParameter:
              runtimeValue:
                constant: rollwatch-stores
        exec-label:
          activeDeadlineSeconds: '3600'
          configMapAsVolume:
          - configMapName: rollwatch-settings
            configMapNameParameter:
              runtimeValue:
                constant: rollwatch-settings
            mountPath: /etc/rollwatch
            optional: false
          secretAsEnv:
          - keyToEnv:
            - envVar: ROLLWATCH_STORES__DATABASE
              secretKey: ROLLWATCH_STORES__DATABASE
            - envVar: ROLLWATCH_STORES__REGISTRY
              secretKey: ROLLWATCH_STORES__REGISTRY
            - envVar: AWS_ACCESS_KEY_ID
              secretKey: AWS_ACCESS_KEY_ID
            - envVar: AWS_SECRET_ACCESS_KEY
              secretKey: AWS_SECRET_ACCESS_KEY
            optional: true
            secretName: rollwatch-stores
            secretNameParameter:
              runtimeValue:
                constant: rollwatch-stores
        exec-register:
          activeDeadlineSeconds: '3600'
          configMapAsVolume:
          - configMapName: rollwatch-settings
            configMapNameParameter:
              runtimeValue:
                constant: rollwatch-settings
            mountPath: /etc/rollwatch
            optional: false
          secretAsEnv:
          - keyToEnv:
            - envVar: ROLLWATCH_STORES__DATABASE
              secretKey: ROLLWATCH_STORES__DATABASE
            - envVar: ROLLWATCH_STORES__REGISTRY
              secretKey: ROLLWATCH_STORES__REGISTRY
            - envVar: AWS_ACCESS_KEY_ID
              secretKey: AWS_ACCESS_KEY_ID
            - envVar: AWS_SECRET_ACCESS_KEY
              secretKey: AWS_SECRET_ACCESS_KEY
            optional: true
            secretName: rollwatch-stores
            secretNameParameter:
              runtimeValue:
                constant: rollwatch-stores
        exec-register-detector:
          activeDeadlineSeconds: '3600'
          configMapAsVolume:
          - configMapName: rollwatch-settings
            configMapNameParameter:
              runtimeValue:
                constant: rollwatch-settings
            mountPath: /etc/rollwatch
            optional: false
          secretAsEnv:
          - keyToEnv:
            - envVar: ROLLWATCH_STORES__DATABASE
              secretKey: ROLLWATCH_STORES__DATABASE
            - envVar: ROLLWATCH_STORES__REGISTRY
              secretKey: ROLLWATCH_STORES__REGISTRY
            - envVar: AWS_ACCESS_KEY_ID
              secretKey: AWS_ACCESS_KEY_ID
            - envVar: AWS_SECRET_ACCESS_KEY
              secretKey: AWS_SECRET_ACCESS_KEY
            optional: true
            secretName: rollwatch-stores
            secretNameParameter:
              runtimeValue:
                constant: rollwatch-stores
        exec-snapshot:
          activeDeadlineSeconds: '3600'
          configMapAsVolume:
          - configMapName: rollwatch-settings
            configMapNameParameter:
              runtimeValue:
                constant: rollwatch-settings
            mountPath: /etc/rollwatch
            optional: false
          secretAsEnv:
          - keyToEnv:
            - envVar: ROLLWATCH_STORES__DATABASE
              secretKey: ROLLWATCH_STORES__DATABASE
            - envVar: ROLLWATCH_STORES__REGISTRY
              secretKey: ROLLWATCH_STORES__REGISTRY
            - envVar: AWS_ACCESS_KEY_ID
              secretKey: AWS_ACCESS_KEY_ID
            - envVar: AWS_SECRET_ACCESS_KEY
              secretKey: AWS_SECRET_ACCESS_KEY
            optional: true
            secretName: rollwatch-stores
            secretNameParameter:
              runtimeValue:
                constant: rollwatch-stores
        exec-train:
          activeDeadlineSeconds: '21600'
          configMapAsVolume:
          - configMapName: rollwatch-settings
            configMapNameParameter:
              runtimeValue:
                constant: rollwatch-settings
            mountPath: /etc/rollwatch
            optional: false
          secretAsEnv:
          - keyToEnv:
            - envVar: ROLLWATCH_STORES__DATABASE
              secretKey: ROLLWATCH_STORES__DATABASE
            - envVar: ROLLWATCH_STORES__REGISTRY
              secretKey: ROLLWATCH_STORES__REGISTRY
            - envVar: AWS_ACCESS_KEY_ID
              secretKey: AWS_ACCESS_KEY_ID
            - envVar: AWS_SECRET_ACCESS_KEY
              secretKey: AWS_SECRET_ACCESS_KEY
            optional: true
            secretName: rollwatch-stores
            secretNameParameter:
              runtimeValue:
                constant: rollwatch-stores
        exec-train-cpu-candidate:
          activeDeadlineSeconds: '21600'
          configMapAsVolume:
          - configMapName: rollwatch-settings
            configMapNameParameter:
              runtimeValue:
                constant: rollwatch-settings
            mountPath: /etc/rollwatch
            optional: false
          secretAsEnv:
          - keyToEnv:
            - envVar: ROLLWATCH_STORES__DATABASE
              secretKey: ROLLWATCH_STORES__DATABASE
            - envVar: ROLLWATCH_STORES__REGISTRY
              secretKey: ROLLWATCH_STORES__REGISTRY
            - envVar: AWS_ACCESS_KEY_ID
              secretKey: AWS_ACCESS_KEY_ID
            - envVar: AWS_SECRET_ACCESS_KEY
              secretKey: AWS_SECRET_ACCESS_KEY
            optional: true
            secretName: rollwatch-stores
            secretNameParameter:
              runtimeValue:
                constant: rollwatch-stores
        exec-train-cpu-slate:
          activeDeadlineSeconds: '21600'
          configMapAsVolume:
          - configMapName: rollwatch-settings
            configMapNameParameter:
              runtimeValue:
                constant: rollwatch-settings
            mountPath: /etc/rollwatch
            optional: false
          secretAsEnv:
          - keyToEnv:
            - envVar: ROLLWATCH_STORES__DATABASE
              secretKey: ROLLWATCH_STORES__DATABASE
            - envVar: ROLLWATCH_STORES__REGISTRY
              secretKey: ROLLWATCH_STORES__REGISTRY
            - envVar: AWS_ACCESS_KEY_ID
              secretKey: AWS_ACCESS_KEY_ID
            - envVar: AWS_SECRET_ACCESS_KEY
              secretKey: AWS_SECRET_ACCESS_KEY
            optional: true
            secretName: rollwatch-stores
            secretNameParameter:
              runtimeValue:
                constant: rollwatch-stores
        exec-train-detector:
          activeDeadlineSeconds: '21600'
          configMapAsVolume:
          - configMapName: rollwatch-settings
            configMapNameParameter:
              runtimeValue:
                constant: rollwatch-settings
            mountPath: /etc/rollwatch
            optional: false
          secretAsEnv:
          - keyToEnv:
            - envVar: ROLLWATCH_STORES__DATABASE
              secretKey: ROLLWATCH_STORES__DATABASE
            - envVar: ROLLWATCH_STORES__REGISTRY
              secretKey: ROLLWATCH_STORES__REGISTRY
            - envVar: AWS_ACCESS_KEY_ID
              secretKey: AWS_ACCESS_KEY_ID
            - envVar: AWS_SECRET_ACCESS_KEY
              secretKey: AWS_SECRET_ACCESS_KEY
            optional: true
            secretName: rollwatch-stores
            secretNameParameter:
              runtimeValue:
                constant: rollwatch-stores
        exec-train-detector-cpu-candidate:
          activeDeadlineSeconds: '21600'
          configMapAsVolume:
          - configMapName: rollwatch-settings
            configMapNameParameter:
              runtimeValue:
                constant: rollwatch-settings
            mountPath: /etc/rollwatch
            optional: false
          secretAsEnv:
          - keyToEnv:
            - envVar: ROLLWATCH_STORES__DATABASE
              secretKey: ROLLWATCH_STORES__DATABASE
            - envVar: ROLLWATCH_STORES__REGISTRY
              secretKey: ROLLWATCH_STORES__REGISTRY
            - envVar: AWS_ACCESS_KEY_ID
              secretKey: AWS_ACCESS_KEY_ID
            - envVar: AWS_SECRET_ACCESS_KEY
              secretKey: AWS_SECRET_ACCESS_KEY
            optional: true
            secretName: rollwatch-stores
            secretNameParameter:
              runtimeValue:
                constant: rollwatch-stores
        exec-train-detector-cpu-slate:
          activeDeadlineSeconds: '21600'
          configMapAsVolume:
          - configMapName: rollwatch-settings
            configMapNameParameter:
              runtimeValue:
                constant: rollwatch-settings
            mountPath: /etc/rollwatch
            optional: false
          secretAsEnv:
          - keyToEnv:
            - envVar: ROLLWATCH_STORES__DATABASE
              secretKey: ROLLWATCH_STORES__DATABASE
            - envVar: ROLLWATCH_STORES__REGISTRY
              secretKey: ROLLWATCH_STORES__REGISTRY
            - envVar: AWS_ACCESS_KEY_ID
              secretKey: AWS_ACCESS_KEY_ID
            - envVar: AWS_SECRET_ACCESS_KEY
              secretKey: AWS_SECRET_ACCESS_KEY
            optional: true
            secretName: rollwatch-stores
            secretNameParameter:
              runtimeValue:
                constant: rollwatch-stores
        exec-train-detector-gpu-candidate:
          activeDeadlineSeconds: '21600'
          configMapAsVolume:
          - configMapName: rollwatch-settings
            configMapNameParameter:
              runtimeValue:
                constant: rollwatch-settings
            mountPath: /etc/rollwatch
            optional: false
          nodeSelector:
            labels:
              nvidia.com/gpu.present: 'true'
          secretAsEnv:
          - keyToEnv:
            - envVar: ROLLWATCH_STORES__DATABASE
              secretKey: ROLLWATCH_STORES__DATABASE
            - envVar: ROLLWATCH_STORES__REGISTRY
              secretKey: ROLLWATCH_STORES__REGISTRY
            - envVar: AWS_ACCESS_KEY_ID
              secretKey: AWS_ACCESS_KEY_ID
            - envVar: AWS_SECRET_ACCESS_KEY
              secretKey: AWS_SECRET_ACCESS_KEY
            optional: true
            secretName: rollwatch-stores
            secretNameParameter:
              runtimeValue:
                constant: rollwatch-stores
          tolerations:
          - key: nvidia.com/gpu
            operator: Exists
        exec-train-detector-gpu-slate:
          activeDeadlineSeconds: '21600'
          configMapAsVolume:
          - configMapName: rollwatch-settings
            configMapNameParameter:
              runtimeValue:
                constant: rollwatch-settings
            mountPath: /etc/rollwatch
            optional: false
          secretAsEnv:
          - keyToEnv:
            - envVar: ROLLWATCH_STORES__DATABASE
              secretKey: ROLLWATCH_STORES__DATABASE
            - envVar: ROLLWATCH_STORES__REGISTRY
              secretKey: ROLLWATCH_STORES__REGISTRY
            - envVar: AWS_ACCESS_KEY_ID
              secretKey: AWS_ACCESS_KEY_ID
            - envVar: AWS_SECRET_ACCESS_KEY
              secretKey: AWS_SECRET_ACCESS_KEY
            optional: true
            secretName: rollwatch-stores
            secretNameParameter:
              runtimeValue:
                constant: rollwatch-stores
        exec-train-gpu-candidate:
          activeDeadlineSeconds: '21600'
          configMapAsVolume:
          - configMapName: rollwatch-settings
            configMapNameParameter:
              runtimeValue:
                constant: rollwatch-settings
            mountPath: /etc/rollwatch
            optional: false
          nodeSelector:
            labels:
              nvidia.com/gpu.present: 'true'
          secretAsEnv:
          - keyToEnv:
            - envVar: ROLLWATCH_STORES__DATABASE
              secretKey: ROLLWATCH_STORES__DATABASE
            - envVar: ROLLWATCH_STORES__REGISTRY
              secretKey: ROLLWATCH_STORES__REGISTRY
            - envVar: AWS_ACCESS_KEY_ID
              secretKey: AWS_ACCESS_KEY_ID
            - envVar: AWS_SECRET_ACCESS_KEY
              secretKey: AWS_SECRET_ACCESS_KEY
            optional: true
            secretName: rollwatch-stores
            secretNameParameter:
              runtimeValue:
                constant: rollwatch-stores
          tolerations:
          - key: nvidia.com/gpu
            operator: Exists
        exec-train-gpu-slate:
          activeDeadlineSeconds: '21600'
          configMapAsVolume:
          - configMapName: rollwatch-settings
            configMapNameParameter:
              runtimeValue:
                constant: rollwatch-settings
            mountPath: /etc/rollwatch
            optional: false
          secretAsEnv:
          - keyToEnv:
            - envVar: ROLLWATCH_STORES__DATABASE
              secretKey: ROLLWATCH_STORES__DATABASE
            - envVar: ROLLWATCH_STORES__REGISTRY
              secretKey: ROLLWATCH_STORES__REGISTRY
            - envVar: AWS_ACCESS_KEY_ID
              secretKey: AWS_ACCESS_KEY_ID
            - envVar: AWS_SECRET_ACCESS_KEY
              secretKey: AWS_SECRET_ACCESS_KEY
            optional: true
            secretName: rollwatch-stores
            secretNameParameter:
              runtimeValue:
                constant: rollwatch-stores
        exec-validate:
          activeDeadlineSeconds: '3600'
          configMapAsVolume:
          - configMapName: rollwatch-settings
            configMapNameParameter:
              runtimeValue:
                constant: rollwatch-settings
            mountPath: /etc/rollwatch
            optional: false
          secretAsEnv:
          - keyToEnv:
            - envVar: ROLLWATCH_STORES__DATABASE
              secretKey: ROLLWATCH_STORES__DATABASE
            - envVar: ROLLWATCH_STORES__REGISTRY
              secretKey: ROLLWATCH_STORES__REGISTRY
            - envVar: AWS_ACCESS_KEY_ID
              secretKey: AWS_ACCESS_KEY_ID
            - envVar: AWS_SECRET_ACCESS_KEY
              secretKey: AWS_SECRET_ACCESS_KEY
            optional: true
            secretName: rollwatch-stores
            secretNameParameter:
              runtimeValue:
                constant: rollwatch-stores
