# A job for .gitlab-ci.yml, to run once the canary has traffic. Set ROLLWATCH_URL, a masked
# ROLLWATCH_TOKEN, and ROLLWATCH_REPOSITORY, the address of rollwatch's git repository.
watch-canary:
  stage: deploy
  image: python:3.12
  variables:
    SERVICE: checkout.shop
  before_script:
    - pip install "git+$ROLLWATCH_REPOSITORY#subdirectory=infra/client"
  script:
    - status=0
    - >-
      rollwatch watch "$SERVICE/$CI_JOB_ID" --finish --service "$SERVICE"
      --scope "revision=$NEW_REVISION" --scope "stable_revision=$STABLE_REVISION" || status=$?
    # Only 1 is a rollback. Any other failure stops the pipeline, for a person to look at.
    - if [ "$status" -eq 1 ]; then kubectl rollout undo deployment/checkout; fi
    - exit "$status"
