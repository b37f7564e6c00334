"""Plain dense transcriptions of the papers. Nothing here imports spcore."""
