name: rollwatch
description: Follows a rollout, and fails unless rollwatch lets it pass.
inputs:
  url:
    description: The rollwatch service.
    required: true
  token:
    description: A token with the role score.
    default: ""
  service:
    description: The service that is being rolled out.
    required: true
  id:
    description: The deployment's id. By default, each attempt of a job has its own.
    default: ""
  revision:
    description: The new version, as the metrics source knows it.
    default: ""
  stable-revision:
    description: The version that runs beside it.
    default: ""
  expected-change:
    description: What the release is meant to change, such as cpu +60%.
    default: ""
  steps:
    description: Steps to see before it may pass.
    default: "10"
  timeout:
    description: Seconds until it is undecided.
    default: "3600"
outputs:
  result:
    description: pass, rollback, undecided or error.
    value: ${{ steps.watch.outputs.result }}
runs:
  using: composite
  steps:
    - id: python
      uses: actions/setup-python@v5
      with:
        python-version: "3.12"
        update-environment: false
    - shell: bash
      env:
        PYTHON: ${{ steps.python.outputs.python-path }}
      run: |
        "$PYTHON" -m venv "$RUNNER_TEMP/rollwatch"
        "$RUNNER_TEMP/rollwatch/bin/pip" install --quiet "$GITHUB_ACTION_PATH/../client"
    - id: watch
      shell: bash
      # Inputs go through variables, so that the shell never runs their text.
      env:
        ROLLWATCH_URL: ${{ inputs.url }}
        ROLLWATCH_TOKEN: ${{ inputs.token }}
        SERVICE: ${{ inputs.service }}
        ID: ${{ inputs.id }}
        REVISION: ${{ inputs.revision }}
        STABLE: ${{ inputs.stable-revision }}
        EXPECTED: ${{ inputs.expected-change }}
        STEPS: ${{ inputs.steps }}
        TIMEOUT: ${{ inputs.timeout }}
      run: |
        status=0
        "$RUNNER_TEMP/rollwatch/bin/rollwatch" watch --finish --service="$SERVICE" \
          --steps="$STEPS" --timeout="$TIMEOUT" --expected-change="$EXPECTED" \
          ${REVISION:+--scope="revision=$REVISION"} ${STABLE:+--scope="stable_revision=$STABLE"} \
          -- "${ID:-$SERVICE/$GITHUB_RUN_ID.$GITHUB_RUN_ATTEMPT.$GITHUB_JOB}" || status=$?
        results=([0]=pass [1]=rollback [3]=undecided)
        echo "result=${results[$status]:-error}" >> "$GITHUB_OUTPUT"
        exit "$status"
