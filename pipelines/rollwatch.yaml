# PIPELINE DEFINITION
# Name: rollwatch
# Description: Ingests and validates data, then trains, evaluates and gates a model and a detector.
# Inputs:
#    data: str [Default: '']
#    data_version: str [Default: '']
#    device: str [Default: '']
#    label_set: str [Default: '']
#    leave_to_review: bool [Default: False]
#    model: str [Default: '']
#    run_id: str [Default: '']
#    until: int [Default: 0.0]
#    with_detector: bool [Default: True]
#    with_model: bool [Default: True]
components:
  comp-condition-1:
    dag:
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
            backoffMaxDuration: 3600s
            maxRetryCount: 2
          taskInfo:
            name: evaluate
        featurize:
          cachingOptions: {}
          componentRef:
            name: comp-featurize
          inputs:
            artifacts:
              source:
                componentInputArtifact: pipelinechannel--snapshot-dataset
            parameters:
              step:
                runtimeValue:
                  constant: featurize
          retryPolicy:
            backoffDuration: 60s
            backoffFactor: 2.0
            backoffMaxDuration: 3600s
            maxRetryCount: 2
          taskInfo:
            name: featurize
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
            backoffMaxDuration: 3600s
            maxRetryCount: 2
          taskInfo:
            name: gate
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
            backoffMaxDuration: 3600s
            maxRetryCount: 2
          taskInfo:
            name: register
        train:
          cachingOptions: {}
          componentRef:
            name: comp-train
          dependentTasks:
          - featurize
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
            backoffMaxDuration: 3600s
            maxRetryCount: 2
          taskInfo:
            name: train
    inputDefinitions:
      artifacts:
        pipelinechannel--snapshot-dataset:
          artifactType:
            schemaTitle: system.Dataset
            schemaVersion: 0.0.1
      parameters:
        pipelinechannel--with_model:
          parameterType: BOOLEAN
  comp-condition-2:
    dag:
      tasks:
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
            backoffMaxDuration: 3600s
            maxRetryCount: 2
          taskInfo:
            name: evaluate-detector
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
            backoffMaxDuration: 3600s
            maxRetryCount: 2
          taskInfo:
            name: gate-detector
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
            backoffMaxDuration: 3600s
            maxRetryCount: 2
          taskInfo:
            name: register-detector
        train-detector:
          cachingOptions: {}
          componentRef:
            name: comp-train-detector
          inputs:
            artifacts:
              source:
                componentInputArtifact: pipelinechannel--snapshot-dataset
            parameters:
              step:
                runtimeValue:
                  constant: train_detector
          retryPolicy:
            backoffDuration: 60s
            backoffFactor: 2.0
            backoffMaxDuration: 3600s
            maxRetryCount: 2
          taskInfo:
            name: train-detector
    inputDefinitions:
      artifacts:
        pipelinechannel--snapshot-dataset:
          artifactType:
            schemaTitle: system.Dataset
            schemaVersion: 0.0.1
      parameters:
        pipelinechannel--with_detector:
          parameterType: BOOLEAN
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
  comp-ingest:
    executorLabel: exec-ingest
    inputDefinitions:
      parameters:
        data:
          defaultValue: ''
          isOptional: true
          parameterType: STRING
        data_version:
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
        step:
          parameterType: STRING
        until:
          defaultValue: 0.0
          isOptional: true
          parameterType: NUMBER_INTEGER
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
        - model_to_model_and_report
        command:
        - sh
        - -ec
        - 'program_path=$(mktemp -d)


          printf "%s" "$0" > "$program_path/ephemeral_component.py"

          _KFP_RUNTIME=true python3 -m kfp.dsl.executor_main                         --component_module_path                         "$program_path/ephemeral_component.py"                         "$@"

          '
        - "\nimport kfp\nfrom kfp import dsl\nfrom kfp.dsl import *\nfrom typing import\
          \ *\n\ndef model_to_model_and_report(\n    step: str,\n    source: Input[Model],\n\
          \    model: Output[Model],\n    metrics: Output[Metrics],\n    report: Output[HTML],\n\
          ) -> None:\n    from rollwatch.steps.operations.pod import run_in_pod\n\n\
          \    run_in_pod(step, source, model, metrics, report)\n\n"
        image: rollwatch:cpu
        resources:
          cpuRequest: 1.0
          memoryRequest: 4.294967296
          resourceCpuRequest: '1'
          resourceMemoryRequest: 4Gi
    exec-evaluate-detector:
      container:
        args:
        - --executor_input
        - '{{$}}'
        - --function_to_execute
        - model_to_model_and_report
        command:
        - sh
        - -ec
        - 'program_path=$(mktemp -d)


          printf "%s" "$0" > "$program_path/ephemeral_component.py"

          _KFP_RUNTIME=true python3 -m kfp.dsl.executor_main                         --component_module_path                         "$program_path/ephemeral_component.py"                         "$@"

          '
        - "\nimport kfp\nfrom kfp import dsl\nfrom kfp.dsl import *\nfrom typing import\
          \ *\n\ndef model_to_model_and_report(\n    step: str,\n    source: Input[Model],\n\
          \    model: Output[Model],\n    metrics: Output[Metrics],\n    report: Output[HTML],\n\
          ) -> None:\n    from rollwatch.steps.operations.pod import run_in_pod\n\n\
          \    run_in_pod(step, source, model, metrics, report)\n\n"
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
        image: rollwatch:cpu
        resources:
          cpuRequest: 1.0
          memoryRequest: 4.294967296
          resourceCpuRequest: '1'
          resourceMemoryRequest: 4Gi
    exec-gate:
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
          \ \"\",\n    until: int = 0,\n    data_version: str = \"\",\n    label_set:\
          \ str = \"\",\n    model: str = \"\",\n    device: str = \"\",\n    leave_to_review:\
          \ bool = False,\n) -> None:\n    import uuid\n\n    from rollwatch.steps.operations.pod\
          \ import run_in_pod\n    from rollwatch.steps.operations.request import\
          \ Request\n\n    request = Request(\n        run_id=run_id or f\"kubeflow-{uuid.uuid4()}\"\
          ,\n        data=data,\n        until=int(until),\n        data_version=data_version,\n\
          \        label_set=label_set,\n        model=model,\n        device=device,\n\
          \        leave_to_review=leave_to_review,\n    )\n    run_in_pod(step, request,\
          \ dataset, metrics)\n\n"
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
        image: rollwatch:cpu
        resources:
          cpuRequest: 1.0
          memoryRequest: 4.294967296
          resourceCpuRequest: '1'
          resourceMemoryRequest: 4Gi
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
        image: rollwatch:cpu
        resources:
          cpuRequest: 1.0
          memoryRequest: 4.294967296
          resourceCpuRequest: '1'
          resourceMemoryRequest: 4Gi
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
        image: rollwatch:cpu
        resources:
          cpuRequest: 1.0
          memoryRequest: 4.294967296
          resourceCpuRequest: '1'
          resourceMemoryRequest: 4Gi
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
        image: rollwatch:cpu
        resources:
          cpuRequest: 1.0
          memoryRequest: 4.294967296
          resourceCpuRequest: '1'
          resourceMemoryRequest: 4Gi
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
          \ import run_in_pod\n\n    run_in_pod(step, source, model, metrics)\n\n"
        image: rollwatch:cuda
        resources:
          accelerator:
            count: '1'
            resourceCount: '1'
            resourceType: nvidia.com/gpu
            type: nvidia.com/gpu
          cpuRequest: 1.0
          memoryRequest: 4.294967296
          resourceCpuRequest: '1'
          resourceMemoryRequest: 4Gi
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
          \ import run_in_pod\n\n    run_in_pod(step, source, model, metrics)\n\n"
        image: rollwatch:cuda
        resources:
          accelerator:
            count: '1'
            resourceCount: '1'
            resourceType: nvidia.com/gpu
            type: nvidia.com/gpu
          cpuRequest: 1.0
          memoryRequest: 4.294967296
          resourceCpuRequest: '1'
          resourceMemoryRequest: 4Gi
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
        image: rollwatch:cpu
        resources:
          cpuRequest: 1.0
          memoryRequest: 4.294967296
          resourceCpuRequest: '1'
          resourceMemoryRequest: 4Gi
pipelineInfo:
  description: Ingests and validates data, then trains, evaluates and gates a model
    and a detector.
  name: rollwatch
root:
  dag:
    tasks:
      condition-1:
        componentRef:
          name: comp-condition-1
        dependentTasks:
        - snapshot
        inputs:
          artifacts:
            pipelinechannel--snapshot-dataset:
              taskOutputArtifact:
                outputArtifactKey: dataset
                producerTask: snapshot
          parameters:
            pipelinechannel--with_model:
              componentInputParameter: with_model
        taskInfo:
          name: model
        triggerPolicy:
          condition: inputs.parameter_values['pipelinechannel--with_model'] == true
      condition-2:
        componentRef:
          name: comp-condition-2
        dependentTasks:
        - snapshot
        inputs:
          artifacts:
            pipelinechannel--snapshot-dataset:
              taskOutputArtifact:
                outputArtifactKey: dataset
                producerTask: snapshot
          parameters:
            pipelinechannel--with_detector:
              componentInputParameter: with_detector
        taskInfo:
          name: detector
        triggerPolicy:
          condition: inputs.parameter_values['pipelinechannel--with_detector'] ==
            true
      ingest:
        cachingOptions: {}
        componentRef:
          name: comp-ingest
        inputs:
          parameters:
            data:
              componentInputParameter: data
            data_version:
              componentInputParameter: data_version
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
            step:
              runtimeValue:
                constant: ingest
            until:
              componentInputParameter: until
        retryPolicy:
          backoffDuration: 60s
          backoffFactor: 2.0
          backoffMaxDuration: 3600s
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
          backoffMaxDuration: 3600s
          maxRetryCount: 2
        taskInfo:
          name: label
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
          backoffMaxDuration: 3600s
          maxRetryCount: 2
        taskInfo:
          name: snapshot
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
          backoffMaxDuration: 3600s
          maxRetryCount: 2
        taskInfo:
          name: validate
  inputDefinitions:
    parameters:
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
      device:
        defaultValue: ''
        description: auto, cpu or cuda. Empty means the setting.
        isOptional: true
        parameterType: STRING
      label_set:
        defaultValue: ''
        description: hard, soft or naive. Empty means the setting.
        isOptional: true
        parameterType: STRING
      leave_to_review:
        defaultValue: false
        description: Never replace a champion, whatever gates.auto_promote says.
        isOptional: true
        parameterType: BOOLEAN
      model:
        defaultValue: ''
        description: The deployment model to train. Empty means the setting.
        isOptional: true
        parameterType: STRING
      run_id:
        defaultValue: ''
        description: The name under which versions are registered. Empty means a new
          one.
        isOptional: true
        parameterType: STRING
      until:
        defaultValue: 0.0
        description: Use only the data before this time, in seconds since 1970. 0
          means all.
        isOptional: true
        parameterType: NUMBER_INTEGER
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
        exec-train-detector:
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
