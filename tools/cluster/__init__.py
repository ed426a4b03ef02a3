"""The parts of tools/cluster_study.py."""
