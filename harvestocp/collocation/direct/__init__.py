"""The direct solve: transcription, meshes and windows."""
