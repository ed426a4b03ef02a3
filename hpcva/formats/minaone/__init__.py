"""From a minAone folder to input files and their data."""

from hpcva.formats.minaone.folder import translate_folder

__all__ = ["translate_folder"]
