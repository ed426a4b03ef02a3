"""The parts of tools/fault_study.py."""
