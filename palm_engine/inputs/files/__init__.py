"""The one place that decodes and parses users' files of prompts and of results."""

from palm_engine.inputs.files.content import content_digest
from palm_engine.inputs.files.formats import open_sheet
from palm_engine.inputs.files.notes import Notes
from palm_engine.inputs.files.sheet import Reading, Row, Sheet, column_key, listed, quoted
from palm_engine.inputs.files.structures import heads, opened, paths_in, structure_in, value_at

__all__ = [
    "Notes", "Reading", "Row", "Sheet", "column_key", "content_digest", "heads", "listed", "open_sheet", "opened",
    "paths_in", "quoted", "structure_in", "value_at",
]  # fmt: skip
