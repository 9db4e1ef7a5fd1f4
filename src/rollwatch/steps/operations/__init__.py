"""What Airflow's and Kubeflow's tasks do, as plain functions that import neither."""
