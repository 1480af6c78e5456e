"""One call from start to end: request, folder, resume, progress, compare and sweep."""
