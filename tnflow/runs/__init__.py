"""The verbs, and what surrounds a run: results, progress, memory, files and scans."""
